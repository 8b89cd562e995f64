"""Sign simulated robots' walks, and read the signatures from motion capture of their trunks.

PLAYGROUND is a checkout of google-deepmind/mujoco_playground. This needs the extra `mujoco`, and
ONNX Runtime. Each part is saved as eval/results/robots/signatures-PART.json. Each watcher is
trained on 20 minutes of walking, by other robots than any that it is tested on.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eval.common import RESULTS, load, save
from eval.robots.motion_capture import Lab, Setting, identifier, key_of
from eval.robots.playground import RATE
from mcg import McgError
from mcg.watching import UnreadError, broadcast, detect, watch

TESTS = range(1000, 1100)  # Seeds, one for each robot.
# This many clips are searched for a message that they do not hold.
NULL_CLIPS = 1000
LENGTHS = np.geomspace(2, 128, 25).round(1).tolist()  # Seconds, each 19% more than the last.

Labs = Callable[[Setting], Lab]
Rows = Iterator[dict[str, Any]]


def targets(labs: Labs) -> Rows:
    """Go1 as it is meant to be signed."""
    yield trial(labs, Setting(), TESTS)


def others(labs: Labs) -> Rows:
    """Two humanoids, each at another capture rate."""
    yield trial(labs, Setting("bh", capture_rate=100), TESTS[:40])
    yield trial(labs, Setting("g1", capture_rate=240), TESTS[:40])


def nulls(labs: Labs) -> Rows:
    """Clips of 10 s without the message that is looked for, from 100 plain and 100 signed walks.

    Each clip is a new capture, and has a key or a message of its own to look for.
    """
    signed, plain = labs(Setting()), labs(Setting(deviation=0.0))
    for index, kind in enumerate(["no broadcast", "wrong key", "another message"]):
        p_values, right, wrong = [], 0, 0
        for clip in range(1 + index, 1 + NULL_CLIPS, 3):
            seed, is_other = TESTS[clip % len(TESTS)], kind == "another message"
            log = (plain if kind == "no broadcast" else signed).capture(seed, 10, take=clip)
            key = signed.key if is_other else key_of(str(clip))
            sought = identifier(10**6 + clip if is_other else seed)
            p_values.append(detect(signed.watcher, log, sought, key=key).p_value)
            message = signed.read(log, key)
            if message is not None:
                is_right = is_other and message == identifier(seed)
                right, wrong = right + is_right, wrong + (not is_right)
        yield {
            "kind": kind,
            "clips": len(p_values),
            "wrong_messages": wrong,
            "own_message_read": right,
            "p_under_0.01": sum(p < 0.01 for p in p_values),
            "least_p": min(p_values),
        }


def grid(labs: Labs) -> Rows:
    """The seconds that 8 bytes take, against the deviation and the capture's noise."""
    for deviation in (0.05, 0.1, 0.2):
        for noise in (0.2, 1.0, 5.0):
            yield seconds_needed(labs, Setting(deviation=deviation, noise=noise))


def filtered(labs: Labs) -> Rows:
    """A low-pass filter between the signed actions and the motors."""
    for cutoff in (10.0, 4.0):
        yield seconds_needed(labs, Setting(cutoff=cutoff))


def refusal(_: Labs) -> Rows:
    """The CPU seconds that it takes to find nothing in CodeCart's logs, which have another key."""
    with tempfile.TemporaryDirectory() as folder:
        log, options = Path(folder, "log.csv"), {"episodes": 100, "seed": 0, "read_back": False}
        broadcast("CodeCart", identifier(0), log, key=key_of("another"), **options)
        lines = log.read_text().splitlines(keepends=True)
        for rows in (500, 5000, 50_000):  # The first loads the compiled code.
            log.write_text("".join(lines[: rows + 1]))
            began = time.process_time()
            try:
                watch("CodeCart", log)
            except UnreadError:
                yield {"rows": rows, "cpu_seconds": time.process_time() - began}


def speed(labs: Labs) -> Rows:
    """The wall-clock seconds of whole commands."""

    def timed(*arguments: object) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "mcg", *map(str, arguments)], check=True)
        return time.perf_counter() - began

    lab = labs(Setting())
    with tempfile.TemporaryDirectory() as folder:
        watcher, key, message = (Path(folder, name) for name in ("watcher", "key", "message"))
        lab.key.save(key)
        pairs = [
            x for log, signal in lab.recordings() for x in ("--recording", log, "--signal", signal)
        ]
        times = {"train-watcher": timed("train-watcher", *pairs, "--rate", RATE, "-o", watcher)}
        reads, tests = [], []
        for seed in TESTS[:3]:
            reads.append(
                timed("watch", watcher, lab.capture(seed, 10), "--key", key, "-o", message)
            )
            log = lab.capture(seed, 10, 4)
            tests.append(timed("detect", watcher, log, "--file", message, "--key", key))
    yield times | {"watch 10 s": np.median(reads), "detect 4 s": np.median(tests)}


def trial(labs: Labs, setting: Setting, seeds: range) -> dict[str, Any]:
    """Read 10 s of each robot, and look for its message in 4 s."""
    lab = labs(setting)
    read = sum(lab.read(lab.capture(seed, 10)) == identifier(seed) for seed in seeds)
    found = [
        detect(lab.watcher, lab.capture(seed, 10, 4), identifier(seed), key=lab.key)
        for seed in seeds
    ]
    return setting._asdict() | {
        "held_out_bits_a_second": lab.watcher.bits * RATE,
        "robots": len(seeds),
        "read_in_10_s": read,
        "detected_in_4_s": sum(map(bool, found)),
        "median_p": float(np.median([each.p_value for each in found])),
        **walking(labs, setting, seeds),
    }


def seconds_needed(labs: Labs, setting: Setting) -> dict[str, Any]:
    """Bisect for the shortest capture that is read, on 7 robots. None is over 128 s."""
    lab, row = labs(setting), setting._asdict() | walking(labs, setting, TESTS[:30])
    try:
        row["held_out_bits_a_second"] = lab.watcher.bits * RATE
    except McgError as error:
        return row | {"refused": str(error).rpartition(": ")[2], "seconds": []}

    def is_read(seed: int, seconds: float) -> bool:
        return lab.read(lab.capture(seed, LENGTHS[-1], seconds)) == identifier(seed)

    places = sorted(bisect_left(LENGTHS, True, key=partial(is_read, seed)) for seed in TESTS[:7])
    return row | {"seconds": [[*LENGTHS, None][place] for place in places]}


def walking(labs: Labs, setting: Setting, seeds: range) -> dict[str, Any]:
    """Compare the reward with the stock policy's, on the same robots and commands."""
    stock, stock_falls = labs(Setting(setting.robot, 0.0)).mean_reward(seeds, 10)
    reward, falls = labs(setting).mean_reward(seeds, 10)
    row = {"reward_kept": reward / stock, "falls": falls, "stock_falls": stock_falls}
    if setting.cutoff:
        unsigned, _ = labs(setting._replace(deviation=0.0)).mean_reward(seeds, 10)
        row["reward_kept_unsigned"] = unsigned / stock
    return row


def plot() -> None:
    """Draw the median and the range of the seconds that 8 bytes take."""
    rows = load("robots/signatures-grid")
    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    for noise in sorted({row["noise"] for row in rows}):
        own = [row for row in rows if row["noise"] == noise and row["seconds"]]
        low, middle, high = np.array([row["seconds"][::3] for row in own], float).T
        spread = middle - low, np.nan_to_num(high, nan=LENGTHS[-1]) - middle
        label = f"{noise:g} mm and {0.2 * noise:g}°"
        axes.errorbar(
            [row["deviation"] for row in own], middle, spread, fmt="o-", capsize=3, label=label
        )
    kept = {
        row["deviation"]: f"{row['deviation']}\n{row['reward_kept']:.1%} of the reward"
        for row in rows
    }
    axes.set(xscale="log", yscale="log", xlabel="Deviation", ylabel="Seconds to read 8 bytes")
    axes.set_xticks(list(kept), kept.values())
    ticks = [2, 5, 10, 20, 50, 100]
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.margins(x=0.15)
    axes.grid(alpha=0.3)
    axes.legend(title="Noise of the capture")
    figure.savefig(RESULTS / "robots/signatures.png", dpi=110)


def main() -> None:
    """Run the chosen parts."""
    parts = {
        part.__name__: part for part in (targets, others, nulls, grid, filtered, refusal, speed)
    }
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("playground", type=Path, metavar="PLAYGROUND")
    options.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options.add_argument("--cache", type=Path, help="keeps walks and watchers for later runs")
    given = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        cache = given.cache or Path(scratch)
        cache.mkdir(parents=True, exist_ok=True)
        for name in given.parts:
            rows = []
            for row in parts[name](partial(Lab, given.playground, cache)):
                rows.append(row)
                save(f"robots/signatures-{name}", rows)
            if name == "grid":
                plot()


if __name__ == "__main__":
    main()
