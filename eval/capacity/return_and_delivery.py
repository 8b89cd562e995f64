"""Returns and delivery when whole messages are sent, beside the bare policy's returns."""

import argparse
import random

import numpy as np

import mcg
from eval.common import SENTENCES, save
from mcg.envs import find_game
from mcg.eval import (
    estimate,
)
from mcg.priors import LanguageModel
from mcg.train import play

FIRST_SEED = 70_000  # Training and its checks use none of these.


def rare_text(rng: random.Random) -> str:
    """Join the bundled prior's rarest whole words. It is still cheaper as tokens than as bytes."""
    model = LanguageModel(top_k=None)
    pieces = (model.decode([token]) for token in np.argsort(model.conditional([])))
    words = [piece for piece in pieces if len(piece) > 5]
    return "".join(rng.choices(words[:50], k=20))


# Each kind of message, as a function of a random generator.
MESSAGES = {
    "sentence": lambda rng: rng.choice(SENTENCES),
    "1,000 characters": lambda rng: " ".join(rng.sample(SENTENCES, 40))[:1000],
    "zeros": lambda rng: bytes(40),
    "0xff": lambda rng: b"\xff" * 40,
    "rare": rare_text,
}

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("game")
options.add_argument("--agents", nargs="+", default=[None])
options.add_argument("--couplers", nargs="+", default=["arimec"])
options.add_argument("--messages", nargs="+", choices=MESSAGES, default=["sentence"])
options.add_argument("--noise", type=float, default=0.0)
options.add_argument("--samples", type=int, default=100)
options.add_argument("--bare", action="store_true", help="also play without a message")
given = options.parse_args()
seeds, rows = range(FIRST_SEED, FIRST_SEED + given.samples), []


def summary(returns: list[float]) -> dict:
    """Describe a list of episodes."""
    best = {"best_return": max(returns), "episodes_at_best": returns.count(max(returns))}
    return {"episodes": len(returns), **best, **estimate("return", returns)}


for agent in given.agents:
    for coupler in given.couplers:
        game = mcg.load(given.game, agent=agent, coupler=coupler, noise=given.noise)
        name = game.agent.name.rsplit("/", 1)[-1]
        for kind in given.messages:
            returns, delivered = [], 0
            for seed in seeds:
                message = MESSAGES[kind](random.Random(seed))
                trajectory = game.send(message, seed=seed)
                delivered += mcg.receive(trajectory, agent=agent).message == message
                returns += trajectory.returns
            labels = {"agent": name, "coupler": coupler, "message": kind, "delivered": delivered}
            rows.append(labels | summary(returns))
    if given.bare:
        env = find_game(given.game).make_env()
        returns = [play(game.agent, env, seed, noise=given.noise).total_reward for seed in seeds]
        rows.append({"agent": name, "message": None} | summary(returns))
save(f"capacity/return-and-delivery-{given.game.lower()}{'-noise' if given.noise else ''}", rows)
