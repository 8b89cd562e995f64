"""MEME against a sender that learns to signal, on CodeGrid.

MEME plays with the paper's ARIMEC, and with the midpoint coupler. For each number of messages and
each priority, each method takes the setting with the best score on seeds from 100 upward. Seeds 0
to 4 then give the results.
"""

import argparse
import itertools
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from eval.common import RESULTS, load, save
from mcg.envs import parallel_env
from mcg.eval import estimate, learned_pair, plot_curves
from mcg.train import train

# The results are from these seeds.
SEEDS = range(5)
# Settings are chosen on seeds from this one upward.
TUNING_SEED = 100
# MEME plays this many games for each seed.
GAMES = 512
# MEME is tuned over these.
TEMPERATURES = (0.02, 0.08, 0.11, 0.13, 0.15, 0.2, 0.3)
# The learned sender is tuned over these.
SETTINGS = [
    (learning_rate, temperature, exploration, first_value)
    for first_value in (1, 0)
    for learning_rate in (1, 0.7)
    for temperature in (0.01, 0.2)
    for exploration in (0, 0.2)
]
SETTING_NAMES = "learning_rate", "temperature", "exploration", "first_value"


def play(env: Any, games: int, seed: int, send: Callable, guess: Callable) -> np.ndarray:
    """Send each message equally often. Return the mean return, and the share of right guesses."""
    totals, messages = np.zeros(2), env.action_space("receiver").nvec[0]
    for game in range(games):
        seen, _ = env.reset(seed * games + game, {"message": game % messages})
        states, actions = [], []
        while seen["receiver"]["phase"] != 2:
            states.append(seen["receiver"]["state"])
            seen, rewards, *_ = env.step({"sender": send(**seen["sender"])})
            actions.append(seen["receiver"]["action"])
            totals[0] += rewards["sender"]
        totals[1] += env.step({"receiver": guess(states, actions)})[4]["receiver"]["correct"]
    return totals / games


@cache
def meme_at(coupler: str, messages: int, temperature: float, seed: int) -> np.ndarray:
    """Play MEME with the exact maximum-entropy policy."""
    with tempfile.TemporaryDirectory() as folder:
        agent = train("CodeGrid", folder, temperature=temperature, progress=False)
    env = parallel_env("CodeGrid", agent=agent, prior=messages, coupler=coupler)
    act = env.meme_action
    return play(env, GAMES, seed, lambda **_: act("sender"), lambda *_: act("receiver"))


def meme(coupler: str, messages: int, priority: float, temperature: float, seed: int) -> np.ndarray:
    """The priority matters to MEME only through the choice of temperature."""
    return meme_at(coupler, messages, temperature, seed)


def learned(practice: int, messages: int, priority: float, settings: Any, seed: int) -> np.ndarray:
    """Learn from `practice` episodes a message. The policy is greedy, so one game each is exact."""
    options = dict(zip(SETTING_NAMES, settings, strict=True), priority=priority, seed=seed)
    pair = learned_pair("CodeGrid", messages, episodes=practice * messages, **options)
    env = parallel_env("CodeGrid", agent=None, prior=messages)
    return play(env, messages, seed, lambda **seen: pair(seen), pair.receiver)


def tuned(run: Callable, choices: Any, tuning_seeds: int, priority: float) -> dict[str, Any]:
    """Choose a setting on the tuning seeds, and measure it on the others."""
    seeds, weights = range(TUNING_SEED, TUNING_SEED + tuning_seeds), np.array([1, priority])
    means = {}
    for choice in choices:
        means[choice] = np.mean([run(choice, seed) for seed in seeds], axis=0)
        if means[choice].min() == 1:  # No other can do better.
            break
    best = max(means, key=lambda choice: means[choice] @ weights)
    outcomes = np.array([run(best, seed) for seed in SEEDS])
    row = {"setting": best, **estimate("score", outcomes @ weights)}
    return row | estimate("return", outcomes[:, 0]) | estimate("accuracy", outcomes[:, 1])


def draw(rows: list[dict[str, Any]]) -> None:
    """Give each priority a column of panels."""
    points, panels = defaultdict(dict), {}
    for measure, row in itertools.product(("return", "accuracy"), rows):
        key = f"{measure} {row['priority']}"
        panels[key] = f"{measure.capitalize()} at priority {row['priority']:g}"
        point = {**row, key: row[measure], f"{key}_ci": row[f"{measure}_ci"]}
        points[row["method"], row["messages"]] |= point
    x = "messages", "Messages"
    plot_curves(
        [*points.values()],
        RESULTS / "papers/learned-baseline.png",
        x,
        panels,
        by="method",
        log=True,
    )


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--messages", type=int, nargs="+", default=[2**n for n in range(1, 10)])
options.add_argument("--priorities", type=float, nargs="+", default=[0.1, 1, 10])
options.add_argument("--only", metavar="METHOD", help="keep the saved rows of the other methods")
given, rows = options.parse_args(), []
saved = {
    (row["method"], row["messages"], row["priority"]): row
    for row in load("papers/learned-baseline")
}
for messages, priority in itertools.product(given.messages, given.priorities):
    methods = {
        "MEME": (partial(meme, "arimec"), TEMPERATURES, 2),
        "MEME, midpoint": (partial(meme, "midpoint"), TEMPERATURES, 2),
    }
    for practice in (200, 2000):  # A small run is noisy and cheap, so it is tuned on more seeds.
        method = partial(learned, practice), SETTINGS, max(1, 64 // messages)
        methods[f"learned, {practice:,} episodes a message"] = method
    for name, (run, choices, tuning_seeds) in methods.items():
        if given.only not in (None, name):
            rows.append(saved[name, messages, priority])
            continue
        result = tuned(partial(run, messages, priority), choices, tuning_seeds, priority)
        rows.append({"method": name, "messages": messages, "priority": priority, **result})
        print(rows[-1], flush=True)
save("papers/learned-baseline", rows)
draw(rows)
