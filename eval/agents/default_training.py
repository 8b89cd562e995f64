"""Train games with no settings at all, then play each agent and send a sentence through it.

LunarLander needs the package box2d, and MuJoCo's games the extra mujoco. To measure another
release beside this one, put it first on the path and give it a --label. The script ends by printing
the table of all stored runs, and with an empty --seeds it does only that.
"""

import argparse
import json
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym

import mcg
from eval.common import SENTENCES, load, update
from mcg.eval import estimate
from mcg.train import play, train

GAMES = [
    "Taxi-v4",
    "CartPole-v1",
    "Acrobot-v1",
    "MountainCar-v0",
    "MountainCarContinuous-v0",
    "Pendulum-v1",
    "InvertedPendulum-v5",
    "LunarLander-v3",
]
FIRST_SEED = 70_000  # Of the episodes, as for the zoo's agents. Training plays none of them.


def stopper(minutes: float, least: float, reached: dict[str, Any]) -> Any:
    """Return a callback that stops a run after some CPU time, or at a return in training."""
    start, returns = time.process_time(), []

    def goes_on(names: dict[str, Any], _: Any) -> bool:
        returns.extend(info["episode"]["r"] for info in names["infos"] if "episode" in info)
        reached["training_seconds"] = time.process_time() - start
        reached["training_return"] = sum(returns[-32:]) / 32
        return reached["training_seconds"] < 60 * minutes and reached["training_return"] < least

    return goes_on


def measure(game: str, seed: int, episodes: int, given: argparse.Namespace) -> dict[str, Any]:
    """Train one agent and measure it. Its CPU time includes its own checks and its report."""
    settings, reached = dict(given.settings), {}
    if given.minutes:
        settings["callback"] = stopper(given.minutes, given.stop_at, reached)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        train(game, folder, seed=seed, progress=False, **settings)
        seconds = time.process_time() - start
        agent = mcg.load_agent(folder)
        training = json.loads(Path(folder, "agent.json").read_text())["training"]
    env, sentence = gym.make(game), SENTENCES[seed % len(SENTENCES)]
    played = [play(agent, env, FIRST_SEED + index) for index in range(episodes)]
    trajectory = mcg.load(game, agent=agent).send(sentence, seed=FIRST_SEED)
    result = training["result"]
    measured = estimate("return", [episode.total_reward for episode in played])
    measured["bits_a_step"] = sum(it.bits for it in played) / sum(it.steps for it in played)
    if result["games"] is None:  # A table gives exact figures.
        measured = {key: result[key] for key in measured}
    return {
        **{"game": game, "label": given.label, "seed": seed, "algo": training["algo"]},
        "games": result["games"] and episodes,
        **{key: result[key] for key in ("steps", "goal", "random_return")},
        **measured,
        "cpu_seconds": seconds,
        **reached,
        "received": mcg.receive(trajectory, agent=agent).message == sentence,
        "warnings": [str(it.message) for it in caught if "The agent" in str(it.message)],
    }


def print_table() -> None:
    """Print a row for each game in Markdown, with a figure for each seed in a cell."""
    games: dict[str, list[dict[str, Any]]] = {}
    for row in load("agents/default-training"):
        games.setdefault(", ".join(filter(None, [row["game"], row["label"]])), []).append(row)
    print("| Game | Goal | Random | Seeds | Return | Bits a step | CPU seconds |")
    print("|---" * 7 + "|")
    styles = {"seed": "d", "return": ".4g", "bits_a_step": ".2f", "cpu_seconds": ".0f"}
    for game, rows in games.items():
        goal = "None" if rows[0]["goal"] is None else f"{rows[0]['goal']:g}"
        cells = [
            ", ".join(format(row[key], style) for row in rows) for key, style in styles.items()
        ]
        print(f"| {game} | {goal} | {rows[0]['random_return']:.4g} | {' | '.join(cells)} |")


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("ids", nargs="*", default=GAMES)
options.add_argument("--seeds", type=int, nargs="*", default=[201, 202, 203])
options.add_argument("--games", type=int, default=100)
options.add_argument("--settings", type=json.loads, default={}, help="those of `train`, as JSON")
options.add_argument("--label", default="", help="keeps these runs apart from the usual ones")
options.add_argument("--minutes", type=float, help="stop training after this much CPU time")
options.add_argument("--stop-at", type=float, default=float("inf"), help="or at this return")
given = options.parse_args()
for seed in given.seeds:
    for game in given.ids:
        update(
            "agents/default-training",
            [measure(game, seed, given.games, given)],
            "game",
            "label",
            "seed",
        )
print_table()
