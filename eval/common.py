"""What the scripts here share: options, one coupling trial, and the results files."""

import argparse
import json
import math
import platform
import random
import re
from pathlib import Path
from typing import Any, NamedTuple

from mcg.coupling._marginals import source_of
from mcg.coupling._named import Coupler, MessageSpace
from mcg.coupling._source import Belief, Source
from mcg.eval._plot import Rows, draw_curve, grouped, new_figure, save_figure

RESULTS = Path(__file__).parent / "results"
SENTENCES = (Path(__file__).parent / "data" / "everyday.txt").read_text("utf-8").splitlines()


def parser(description: str | None, samples: int) -> argparse.ArgumentParser:
    """Start a script's options with the model and the number of samples."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--prior", default="english", help="a hub id, model folder or GGUF file")
    options.add_argument("--samples", type=int, default=samples)
    return options


def result_name(stem: str, prior: str) -> str:
    """Keep another model's results apart from the bundled one's."""
    return stem if prior == "english" else f"{stem}-{Path(prior).name.split('.')[0].lower()}"


def save(name: str, results: Any) -> None:
    """Print results, and write them with the hardware."""
    cpus = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    hardware = named[1] if named else platform.processor()
    rows = results if isinstance(results, list) else [results]
    rounded = json.loads(json.dumps(rows), parse_float=lambda text: float(f"{float(text):.5g}"))
    lines = ",\n".join(f"  {json.dumps(row)}" for row in rounded)
    print(lines)
    text = f'{{"hardware": {json.dumps(hardware)}, "results": [\n{lines}\n]}}\n'
    (RESULTS / f"{name}.json").write_text(text)


def draw(name: str, rows: Rows, x: tuple[str, str], ys: dict[str, str], log: bool = False) -> None:
    """Plot a panel for each measure in `ys`, with a curve for each row's `method`.

    `x` is a key and its label, and `ys` maps keys to labels.
    """
    figure, panels = new_figure(len(ys))
    for axes, (key, label) in zip(panels, ys.items(), strict=True):
        for (method,), curve in grouped(rows, "method").items():
            draw_curve(axes, curve, x[0], key, method)
        axes.set(xlabel=x[1], ylabel=label)
        if log:
            ticks = sorted({row[x[0]] for row in rows})
            axes.set_xscale("log")
            axes.set_xticks(ticks, map(str, ticks))
            axes.minorticks_off()
        axes.legend(fontsize="small")
    save_figure(figure, RESULTS / f"{name}.png")


def sample(marginal: Any, rng: random.Random) -> tuple[list[int], float]:
    """Draw a sequence, and return it with its information in bits."""
    sequence, likelihood = Belief([], source_of(marginal, "marginal")).draw(rng.random)
    return sequence, -likelihood / math.log(2)


def bits_a_token(model: Any) -> float:
    """Estimate a language model's entropy, to size an experiment for it."""
    rng = random.Random(-1)
    return sum(sample(model, rng)[1] for _ in range(20)) / (20 * model.length)


class Trial(NamedTuple):
    """One message through one cover sequence. `joint_bits` is -log2 p(message, cover)."""

    joint_bits: float
    wrong_symbols: int


def transmit(prior: Any, cover: Any, coupler: str, merge: bool, seed: int) -> Trial:
    """Couple a message from `prior` with a whole sequence from `cover`, and decode it."""
    rng, settings = random.Random(seed), Coupler(coupler, seed, merge=merge)
    message, message_bits = sample(prior, rng)
    encoder = settings.encoder(MessageSpace.of(prior), message, rng.random)
    decoder = settings.decoder(MessageSpace.of(prior))
    node: Source = source_of(cover, "cover")
    while len(channel := node.probabilities()):
        symbol = encoder.send(channel)
        decoder.observe(channel, symbol)
        node = node.after(symbol)
    guess, _ = decoder.belief().draw(None)
    wrong_symbols = sum(ours != theirs for ours, theirs in zip(message, guess, strict=True))
    return Trial(message_bits - encoder.log_likelihood() / math.log(2), wrong_symbols)
