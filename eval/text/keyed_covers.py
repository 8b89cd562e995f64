"""Keyed covers under GPT-2 with the interval coupler, over 100 prompts, beside a recent peer.

Each step keeps its results. An interrupted `covers` carries on when it is run again.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from eval.common import SENTENCES, load, save, update
from eval.text.range_coding_peer import RangeCodingPeer
from mcg.eval import cover_departures, cover_trials
from mcg.priors import LanguageModel
from mcg.stego import Key, hide, reveal

Row = dict[str, Any]


class Setting(NamedTuple):
    """One row of the comparison, with its usual numbers of samples for each step."""

    sampling: dict[str, Any]  # The options of `LanguageModel`.
    covers: int = 0
    departures: int = 0
    timed: int = 0
    size: int = 16  # Of a message, in bytes. The peer's precision is made for this.
    model: str = "gpt2"
    is_peer: bool = False

    def models(self, prompts: Sequence[int]) -> list[LanguageModel]:
        """Return the cover model with each of these prompts."""
        return [LanguageModel(self.model, prompt=SENTENCES[it], **self.sampling) for it in prompts]


WHOLE = {"top_k": None}
INT8 = "gpt2:int8"  # Several times as fast.
SETTINGS = {
    "whole": Setting(WHOLE, covers=100, departures=100, timed=10),
    "top-p": Setting({"top_p": 0.95}, covers=100, departures=16, timed=6, model=INT8),
    "top-50": Setting({"top_k": 50}, covers=100, departures=16, timed=6, model=INT8),
    "whole-int8": Setting(WHOLE, timed=10, model=INT8),
    "whole-long": Setting(WHOLE, covers=4, size=200, model=INT8),
    "whole-undeferred": Setting({"top_k": 50257}, departures=16, timed=3, model=INT8),
    "distilgpt2": Setting({"top_k": 50}, covers=32, model="distilgpt2:int8"),
    "peer": Setting(WHOLE, covers=25, timed=6, is_peer=True),
}
# Each figure is the sum of one field over the covers, divided by the sum of another.
RATIOS = {
    "bits_a_token": ("ciphertext_bits", "carrying_tokens"),
    "message_bits_a_token": ("message_bits", "tokens"),
    "share_of_information": ("ciphertext_bits", "information_bits"),
    "share_of_entropy": ("ciphertext_bits", "entropy_bits"),
    "passes_a_token": ("passes", "tokens"),
}
PASSAGE_CHARACTERS = 200  # Of each message that is compressed.


def trials(setting: Setting, prompts: Sequence[int], timed: bool) -> Iterator[Row]:
    """Yield a row for each prompt, as it finishes."""
    if not setting.is_peer:
        for row in cover_trials(setting.models(prompts), size=setting.size, timed=timed):
            yield {"prompt": prompts[row.pop("index")], **row}
    elif prompts:
        peer, top_k = RangeCodingPeer(given.peer), setting.sampling["top_k"]
        for prompt in prompts:
            row = peer.trial(SENTENCES[prompt], top_k, setting.size, seed=prompt)
            kept = {key: it for key, it in row.items() if timed or not key.endswith("_seconds")}
            yield {"prompt": prompt, **kept}


def ratio(name: str, above: Sequence[float], below: Sequence[float]) -> Row:
    """Return a ratio of sums, and its 95% interval by a bootstrap over the pairs."""

    def of_sums(first: np.ndarray, second: np.ndarray, axis: int = -1) -> np.ndarray:
        return np.sum(first, axis) / np.sum(second, axis)

    row = {name: float(of_sums(np.array(above), np.array(below)))}
    if len(above) > 1:
        found = stats.bootstrap((above, below), of_sums, paired=True, method="percentile", rng=0)
        row[f"{name}_ci"] = list(map(float, found.confidence_interval))
    return row


def columns_of(rows: list[Row]) -> dict[str, list[Any]]:
    """Turn rows into columns."""
    return {key: [row[key] for row in rows] for key in rows[0]}


def covers(name: str, setting: Setting, count: int) -> None:
    """Write and read the covers that are missing, and sum them all up."""
    rows = load("text/keyed-covers")
    done = {row["prompt"] for row in rows if row["setting"] == name}
    for row in trials(setting, [it for it in range(count) if it not in done], timed=False):
        rows.append({"setting": name, **row})
        save("text/keyed-covers", rows, show=False)
    columns = columns_of([row for row in rows if row["setting"] == name])
    summary = {"setting": name, "covers": len(columns["read"])}
    summary |= {key: sum(columns[key]) for key in ("read", "wrong", "restarts") if key in columns}
    for figure, (above, below) in RATIOS.items():
        if above in columns and below in columns:
            summary |= ratio(figure, columns[above], columns[below])
    update("text/keyed-summary", [summary], "setting")


def departures(name: str, setting: Setting, count: int) -> None:
    """Measure the divergence from the model, with a prompt for each sample."""
    rows = cover_departures(setting.models(range(count)), samples=count)
    rows = [{"setting": name, "samples": count, **row} for row in rows]
    update("text/keyed-departures", rows, "setting", "departure")


def timed(name: str, setting: Setting, count: int) -> None:
    """Time a few covers, one at a time."""
    list(trials(setting, [count % len(SENTENCES)], timed=False))  # This compiles the kernels.
    rows = [row for row in trials(setting, range(count), timed=True) if row["read"]]
    sums = {key: sum(column) for key, column in columns_of(rows).items()}
    row = {"setting": name, "covers": len(rows), "tokens": sums["tokens"]}
    for side in "hide", "reveal":
        row[f"{side}_ms_a_token"] = 1000 * sums[f"{side}_seconds"] / sums["tokens"]
    if not setting.is_peer:
        row["ms_a_pass"] = 1000 * sums["model_seconds"] / sums["passes"]
        row["coding_over_model"] = sums["hide_seconds"] / sums["model_seconds"] - 1
        row["hide_over_sampling"] = row["hide_ms_a_token"] / row["ms_a_pass"]
    update("text/keyed-speed", [row], "setting")


def compression(path: Path, count: int) -> None:
    """Compare keyed covers with and without a prior, for passages from all through a text."""
    text, key = " ".join(path.read_text("utf-8").split()), Key.generate()
    prior, plain, compressed = LanguageModel("gpt2"), [], []
    for place in np.linspace(0, len(text), count + 2, dtype=int)[1:-1]:
        start = text.index(". ", place) + 2
        passage = text[start : start + PASSAGE_CHARACTERS]
        cover = hide(passage, key, prior=prior)
        if reveal(cover, key, prior=prior) != passage:
            raise SystemExit(f"a wrong message came back for {passage!r}")
        plain.append(len(hide(passage, key)))
        compressed.append(len(cover))
    row = {"text": path.name, "passages": count, "plain": plain, "compressed": compressed}
    update("text/keyed-compression", [row | ratio("share", compressed, plain)], "text")


STEPS = {"covers": covers, "departures": departures, "timed": timed}
options = argparse.ArgumentParser(description=__doc__)
options.add_argument("step", choices=[*STEPS, "compression"])
options.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
options.add_argument("--samples", type=int, help="in place of each setting's own number")
options.add_argument("--peer", help="the path of a checkout of ryehr/RRC_steganography")
options.add_argument("--texts", nargs="+", type=Path, default=[], help="English, for compression")
given = options.parse_args()
if given.samples is not None and not 1 <= given.samples <= len(SENTENCES):
    options.error(f"--samples must be from 1 to {len(SENTENCES)}")
if given.step == "compression":
    if not given.texts:
        options.error("compression needs --texts")
    for path in given.texts:
        compression(path, given.samples or 10)
else:
    for name in given.settings:
        count = given.samples or getattr(SETTINGS[name], given.step)
        if count and (given.peer or not SETTINGS[name].is_peer):
            STEPS[given.step](name, SETTINGS[name], count)
