"""What whitening gives and costs.

`returns` sends a dozen unlike messages through agents from `mcg train`, beside the bare policy.
`steps` counts the steps that sentences take on CodeCart, with and without whitening.
"""

import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

import gymnasium as gym
import numpy as np

import mcg
from eval.common import SENTENCES, parser, result_name, save
from mcg.envs import ActuatorNoise

MESSAGES = [
    "OK",
    "",
    "Meet me at noon.",
    "https://example.org/a?b=1",
    "Policy checkpoint 17, owned by Example Lab.",
    "zzzzzzzzzzzzzzzzzzzzzzzz",
    "yes yes yes yes yes yes",
    "Wir treffen uns um zwölf.",
    "Встретимся в полдень.",
    "正午に会いましょう。",
    '{"id": [0, 0, 0]}',
    bytes(32),
]
# Each game's goal, and how many episodes each message gets.
GAMES = {"Taxi-v4": (5, 1000), "FrozenLake-v1": (0.6, 1000), "CartPole-v1": (475, 100)}
NOISES = (0.0, 0.05)


def returns() -> list[dict[str, object]]:
    """Compare each message's mean return with the bare policy's."""
    rows = []
    for name, (goal, episodes) in GAMES.items():
        with tempfile.TemporaryDirectory() as folder:
            agent = mcg.train.train(name, Path(folder, "agent"), min_return=goal, progress=False)
        for noise in NOISES:
            bare, bare_error = _mean(_bare_returns(name, agent, noise, 10 * episodes))
            for whiten in (True, False):
                game = mcg.load(name, agent=agent, noise=noise, whiten=whiten)
                means, errors = np.transpose(
                    [_mean(_sent_returns(game, index, episodes)) for index in range(len(MESSAGES))]
                )
                scores = (means - bare) / np.hypot(errors, bare_error)
                row = {"game": name, "noise": noise, "whiten": whiten, "policy": bare}
                row |= {"policy_error": bare_error, "mean": means.mean(), "lowest": means.min()}
                outside = int((abs(scores) > 1.96).sum())
                rows.append(row | {"outside_95": outside, "largest_z": abs(scores).max()})
    return rows


def _sent_returns(game: mcg.Game, index: int, episodes: int) -> list[float]:
    found: list[float] = []
    seeds = count(index * 10**6)  # No two messages share a seed, so their errors are independent.
    while len(found) < episodes:
        found += game.send(MESSAGES[index], seed=next(seeds)).returns
    return found


def _bare_returns(name: str, agent: mcg.agents.Agent, noise: float, episodes: int) -> list[float]:
    env, rng = ActuatorNoise(agent.wrap(gym.make(name)), noise), np.random.default_rng(0)
    found = []
    for episode in range(episodes):
        (observation, _), total, ended = env.reset(seed=10**9 + episode), 0.0, False
        while not ended:
            action = mcg.coupling.pick(agent.probabilities(observation), rng.random())
            observation, reward, *endings, _ = env.step(action)
            total, ended = total + float(reward), any(endings)
        found.append(total)
    return found


def _mean(values: list[float]) -> tuple[float, float]:
    return float(np.mean(values)), float(np.std(values, ddof=1) / len(values) ** 0.5)


def steps(prior: str, samples: int) -> list[dict[str, object]]:
    """Send each sentence both ways in turn, so that a drifting machine favours neither."""
    games = {it: mcg.load("CodeCart", prior=prior, whiten=it) for it in (True, False)}
    totals = {whiten: np.zeros(3) for whiten in games}
    for game in games.values():
        mcg.receive(game.send("Warm up.", seed=0), prior=prior)
    for seed, sentence in enumerate(SENTENCES[:samples]):
        for whiten, game in games.items():
            played: list[mcg.games.Step] = []
            sent, sending = _timed(game.send, sentence, seed=seed, on_step=played.append)
            guess, receiving = _timed(mcg.receive, sent, prior=prior)
            assert guess.message == sentence
            totals[whiten] += 1 + [it.delivered for it in played].index(True), sending, receiving
    names = "steps", "send_seconds", "receive_seconds"
    return [
        {"whiten": whiten, **dict(zip(names, total / samples, strict=True))}
        for whiten, total in totals.items()
    ]


def _timed(function: Callable, *arguments: object, **options: object) -> tuple:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


if __name__ == "__main__":
    options = parser(__doc__, samples=100)
    options.add_argument("measure", choices=["returns", "steps"])
    given = options.parse_args()
    if given.measure == "returns":
        save("capacity/whitening-returns", returns())
    else:
        save(
            result_name("capacity/whitening-steps", given.prior), steps(given.prior, given.samples)
        )
