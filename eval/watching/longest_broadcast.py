"""The longest messages that footage carries: python -m eval.watching.longest_broadcast [PART ...]

A part is a kind of footage, `absent`, `returns`, `text`, `other-games`, `speed` or `plot`. All of
them take about three hours.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import redirect_stdout
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import av
import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import mcg
from eval.common import RESULTS, SENTENCES, load, save
from mcg.envs import find_game
from mcg.eval import estimate
from mcg.stego import Key
from mcg.train import play, train
from mcg.watching import Broadcast, Sighting, UnreadError, broadcast, train_watcher, watch

Row = dict[str, Any]

# No agent for Pendulum is bundled, so the tests' is used.
PENDULUM_AGENT = Path(__file__).resolve().parents[2] / "tests" / "golden" / "agents/format-1"
FIRST_SEED = 80_000  # Training and tuning use none of these.
# The standard deviation of the noise in each of CartPole's four observations.
CART_NOISE = [0.05, 0.035, 0.004, 0.03]
# Frames a second.
PONG_RATE = 15
# The length of a clip, which is 30 s.
CLIP_STEPS = 450
# A clip starts at a random step before this one.
LATEST_START = 1200
# The options of each broadcast.
ONE_EPISODE = {"episodes": 1, "crf": 28, "read_back": False}


def film(frames: Iterable[av.VideoFrame], path: str, zoom: int) -> None:
    """Encode frames of Pong at even times, so that the clock does not give a loss away."""
    with av.open(path, "w") as target:
        size = {"width": 160 * zoom, "height": 210 * zoom}
        stream = target.add_stream("libx264", PONG_RATE, {"crf": "28", "threads": "1"}, **size)
        for index, frame in enumerate(frames):
            frame.pts, frame.time_base, frame.pict_type = index, 1 / stream.codec_context.rate, 0
            target.mux(stream.encode(frame))
        target.mux(stream.encode())


def add_noise(path: str, rng: np.random.Generator) -> None:
    """Blur each number of a log of CartPole."""
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    np.savetxt(path, rows + rng.normal(0, CART_NOISE, rows.shape), delimiter=",")


def whole_game(game: str, path: str, message: bytes, seed: int) -> Broadcast:
    """One episode, as it is written."""
    return broadcast(game, message, path, seed=seed, **ONE_EPISODE)


def noisy_game(game: str, path: str, message: bytes, seed: int) -> Broadcast:
    """One episode's states, with noise."""
    played = whole_game(game, path, message, seed)
    add_noise(path, np.random.default_rng([seed, len(message), 1]))
    return played


def clip(game: str, path: str, message: bytes, seed: int) -> None:
    """30 s from a random start, less 1% of the frames, enlarged 3 times and encoded again."""
    rng, spec = np.random.default_rng([seed, len(message), 1]), find_game(game)
    start = int(rng.integers(LATEST_START))
    # What comes after the clip is never seen, so it is not played.
    with gym.wrappers.TimeLimit(spec.make_env("rgb_array"), start + CLIP_STEPS) as env:
        broadcast(env, message, "whole.mp4", agent=spec.agent, seed=seed, **ONE_EPISODE)
    with av.open("whole.mp4") as source:
        frames = islice(source.decode(video=0), start, None)
        film((frame for frame in frames if rng.random() >= 0.01), path, zoom=3)


class Footage(NamedTuple):
    """A kind of footage. `make` writes it, for a message of each of `sizes` bytes."""

    title: str
    game: str
    path: str
    make: Callable[[str, str, bytes, int], Broadcast | None]
    sizes: list[int]


# The parts that search for the longest message, by name.
FOOTAGE = {
    "pong-game": Footage(
        "CodePong, a game", "CodePong", "seen.mp4", whole_game, [80, 186, 193, 196, 197, 198, 200]
    ),
    "pong-clip": Footage("CodePong, 30 s", "CodePong", "seen.mp4", clip, [8, 42, 44, 45, 46, 47]),
    "cart-video": Footage(
        "CodeCart, video", "CodeCart", "seen.mp4", whole_game, [8, 17, 19, 20, 22, 24]
    ),
    "cart-states": Footage(
        "CodeCart, states", "CodeCart", "seen.csv", noisy_game, [20, 33, 34, 35, 36]
    ),
}


def attempt(game: str, path: str | Path, **options: Any) -> Sighting | UnreadError:
    """Watch, and return even a failure."""
    try:
        return watch(game, path, **options)
    except UnreadError as error:
        return error


def play_one_more(footage: Footage, row: Row, seed: int) -> None:
    """Broadcast random bytes, and count the outcome. Readable bits are of the games read."""
    message = np.random.default_rng([seed, row["bytes"]]).bytes(row["bytes"])
    row["games"] += 1
    played = footage.make(footage.game, footage.path, message, seed)
    if played:
        row["total_return"] = row.get("total_return", 0) + round(played.returns[0])
    result = attempt(footage.game, footage.path)
    if isinstance(result, Sighting):
        row["read" if result.message == message else "wrong"] += 1
        row["total_bits"] += round(result.bits)


def reading_rate(name: str, size: int, seeds: range) -> None:
    """Try one size, and save it among the others. It is given up once it cannot reach 95%."""
    rows = {row["bytes"]: row for row in load(stem_of(name))}
    if size not in rows or not given.resume:
        rows[size] = {"bytes": size, "games": 0, "read": 0, "wrong": 0, "total_bits": 0}
    row = rows[size]
    for seed in seeds[row["games"] :]:
        if row["games"] - row["read"] > 0.05 * len(seeds):
            break
        play_one_more(FOOTAGE[name], row, seed)
        with redirect_stdout(None):
            save(stem_of(name), [rows[each] for each in sorted(rows)])
    print(name, row, flush=True)


def stem_of(part: str) -> str:
    """Keep the results of other seeds apart."""
    suffix = "" if given.first_seed == FIRST_SEED else f"-from-{given.first_seed}"
    return f"watching/broadcast-{part}{suffix}"


def bare_play(game: str, view: str | None, steps: int, seed: int) -> Iterator[np.ndarray]:
    """Yield the states or frames of the policy with no message."""
    agent, rng = mcg.load(game).agent, np.random.default_rng([seed, 2])
    with find_game(game).make_env(view) as env:
        state, _ = env.reset(seed=seed)
        for _ in range(steps):
            yield env.render() if view else state
            masses = agent.probabilities(state)
            state = env.step(rng.choice(len(masses), p=masses))[0]


def absent(seeds: range) -> Iterator[Row]:
    """Ten readings a seed that must fail: of the bare policy, or with the wrong key."""
    results = defaultdict(list)
    for seed in seeds:
        rng = np.random.default_rng([seed, 3])
        keys = [Key(rng.bytes(32)) for _ in range(4)]
        np.savetxt("bare.csv", list(bare_play("CodeCart", None, 500, seed)), delimiter=",")
        for key in [None, *keys[1:]]:
            results["states, no broadcast"].append(attempt("CodeCart", "bare.csv", key=key))
        broadcast("CodeCart", rng.bytes(8), "keyed.csv", key=keys[0], seed=seed, **ONE_EPISODE)
        for key in [None, *keys[1:]]:
            results["states, wrong key"].append(attempt("CodeCart", "keyed.csv", key=key))
        if (seed - seeds[0]) % 10 == 0:  # Video is slow to make, so ten keys share a clip.
            frames = bare_play("CodePong", "rgb_array", CLIP_STEPS, seed)
            film(map(av.VideoFrame.from_ndarray, frames), "bare.mp4", zoom=1)
            with gym.wrappers.TimeLimit(find_game("CodePong").make_env("rgb_array"), 450) as env:
                options = {"agent": find_game("CodePong").agent, "key": keys[0], "seed": seed}
                broadcast(env, rng.bytes(8), "keyed.mp4", **options, **ONE_EPISODE)
            keys[1] = None
        results["video, no broadcast"].append(attempt("CodePong", "bare.mp4", key=keys[1]))
        results["video, wrong key"].append(attempt("CodePong", "keyed.mp4", key=keys[1]))
    for case, each in results.items():
        errors = [result for result in each if isinstance(result, UnreadError)]
        found = sum(error.found for error in errors)
        yield {"case": case, "runs": len(each), "messages": len(each) - len(errors), "found": found}


def returns(seeds: range) -> Iterator[Row]:
    """All-zero messages with no key, beside the bare policy."""
    for game in ("CodeCart", "CodePong"):
        agent, env = mcg.load(game).agent, find_game(game).make_env()
        zeros = [whole_game(game, "seen.csv", bytes(8), seed).returns[0] for seed in seeds]
        bare = [play(agent, env, seed).total_reward for seed in seeds]
        for name, each in (("zeros", zeros), ("none", bare)):
            counts = {"games": len(each), "best": max(each), "at_best": each.count(max(each))}
            yield {"game": game, "message": name, **counts, **estimate("return", each)}


def delivery(game: str, messages: list[Any], seeds: range, **options: Any) -> Row:
    """Let `broadcast` choose how long to play, without the help of reading back."""
    read, played = 0, []
    for message, seed in zip(messages, seeds, strict=False):
        played.append(broadcast(game, message, "seen.csv", seed=seed, read_back=False, **options))
        if game == "CodeCart":
            add_noise("seen.csv", np.random.default_rng([seed, 4]))
        read += getattr(attempt(game, "seen.csv", **options), "message", None) == message
    means = np.mean([[each.packet_bytes, len(each.returns), each.steps] for each in played], axis=0)
    sizes = dict(zip(("packet_bytes", "episodes", "steps"), means, strict=True))
    return {"game": game, "broadcasts": len(played), "read": read, **sizes}


def text(seeds: range) -> Iterator[Row]:
    """200 characters of everyday English, through CodeCart's noisy states."""
    texts = [" ".join(np.random.default_rng(s).permutation(SENTENCES))[:200] for s in seeds[:20]]
    yield delivery("CodeCart", texts, seeds)


def other_games(seeds: range) -> Iterator[Row]:
    """Watchers of states with the default settings, and 8 random bytes."""
    train("FrozenLake-v1", "lake", algo="value-iteration", temperature=0.02, progress=False)
    for game, agent in (("FrozenLake-v1", "lake"), ("Pendulum-v1", PENDULUM_AGENT)):
        start = time.process_time()
        watcher = train_watcher(game, view="states", agent=agent)
        cost = {"training_cpu_seconds": time.process_time() - start, "bits_a_step": watcher.bits}
        messages = [np.random.default_rng(seed).bytes(8) for seed in seeds[:20]]
        yield delivery(game, messages, seeds, agent=agent, watcher=watcher) | cost


def speed(seeds: range) -> Iterator[Row]:
    """`mcg watch` on a whole game of Pong, on Linux. The first run fills Numba's cache."""
    played = whole_game("CodePong", "seen.mp4", np.random.default_rng(0).bytes(80), seeds[0])
    # The child reports its own peak, since `ru_maxrss` would count this process's too.
    program = "import mcg.cli; assert not mcg.cli.main(); print(open('/proc/self/status').read())"
    command = [sys.executable, "-c", program, "watch", "CodePong", "seen.mp4", "-o", "message"]
    for _ in range(2):
        start = time.perf_counter()
        status = subprocess.check_output(command, text=True)
    peak_mb = int(status.split("VmHWM:")[1].split()[0]) / 1e3
    yield {"frames": played.steps, "seconds": time.perf_counter() - start, "peak_mb": peak_mb}


def longest(name: str) -> Row:
    """Return the longest size that 95% of games gave, on each set of seeds that it was run on."""
    runs = [
        json.loads(path.read_text()) for path in RESULTS.glob(f"watching/broadcast-{name}*.json")
    ]
    rows = [row for run in runs for row in run["results"]]
    failed = {row["bytes"] for row in rows if row["read"] < 0.95 * given.samples}
    return [row for row in load(stem_of(name)) if row["bytes"] not in failed][-1]


def plot() -> None:
    """Draw each longest message beside the readable bits."""
    best = list(map(longest, FOOTAGE))
    readable = [row["total_bits"] / row["read"] for row in best]
    sizes = [row["bytes"] for row in best]
    figure, places = Figure((7, 3.4), dpi=110, layout="constrained"), np.arange(len(best))
    axes = figure.add_subplot()
    bars = axes.barh(places - 0.2, readable, 0.4, color="silver", label="Readable bits, mean")
    axes.bar_label(bars, fmt="{:,.0f}", padding=3)
    label = "Longest message that is read 95 times in 100"
    bars = axes.barh(places + 0.2, np.multiply(sizes, 8), 0.4, label=label)
    axes.bar_label(bars, [f"{8 * size:,} ({size} bytes)" for size in sizes], padding=3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    axes.set_yticks(places, [footage.title for footage in FOOTAGE.values()])
    axes.set(xlabel="Bits", xlim=(0, 1.12 * max(readable)), ylim=(len(best) - 0.4, -0.6))
    figure.savefig(RESULTS / "watching/broadcast.png")


def run(part: str, seeds: range) -> None:
    """Measure one part."""
    if part == "plot":
        plot()
    elif part in FOOTAGE:
        for size in given.sizes or FOOTAGE[part].sizes:
            reading_rate(part, size, seeds)
    else:
        save(stem_of(part), list(OTHER_PARTS[part](seeds)))


# The other parts, by name.
OTHER_PARTS = {
    part.__name__.replace("_", "-"): part for part in (absent, returns, text, other_games, speed)
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=[*FOOTAGE, *OTHER_PARTS, "plot"])
parser.add_argument("--samples", type=int, default=100)
parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
parser.add_argument("--sizes", type=int, nargs="+", help="of the messages, in bytes")
parser.add_argument("--resume", action="store_true", help="go on with the saved kinds of footage")
given = parser.parse_args()
warnings.filterwarnings("ignore", ".* too short to read")
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    for name in given.parts:
        run(name, range(given.first_seed, given.first_seed + given.samples))
