"""How far the midpoint coupler departs from the policy, and whether CodeCart stays perfect.

A message fixes the actions up to the step that identifies it, and the policy is sampled from there
on. So a game's divergence from the policy is that of those first actions, which needs no estimate.
"""

import math
from collections import Counter

import gymnasium as gym
import numpy as np

import mcg
from eval.common import SENTENCES, parser, save
from mcg.eval import estimate
from mcg.priors import LanguageModel


def fixed_actions(env: gym.Env, seed: int, message: list[int]) -> tuple[tuple[int, ...], float]:
    """Return the actions that a message fixes, and their information under the policy in bits."""
    observation, _ = env.reset(seed=seed, options={"message": message})
    sender, actions, over = env.get_wrapper_attr("sender")(), [], False
    while not (sender.done or over):
        actions.append(sender.act(observation["state"]))
        observation, _, terminated, truncated, _ = env.step(actions[-1])
        over = terminated or truncated
    return tuple(actions), sender.bits


def on_the_grid(messages: int) -> dict:
    """Send every message once, which gives the exact distribution of play."""
    env = gym.make("mcg/CodeGrid-v0", prior=messages, coupler="midpoint")
    counts = Counter(fixed_actions(env, 0, [message]) for message in range(messages))
    ours = np.array(list(counts.values())) / messages
    policy = 2.0 ** -np.array([bits for _, bits in counts])
    return {
        "game": "CodeGrid",
        "messages": messages,
        "divergence_bits": ours @ np.log2(ours / policy),
        "total_variation": 1 - np.minimum(ours, policy).sum(),
    }


def on_the_cart(tokens: int) -> dict:
    """Send samples of the language model. No two fix the same actions."""
    prior = LanguageModel(given.prior, length=tokens, seed=0)
    env, excess = gym.make("mcg/CodeCart-v0", prior=prior, coupler="midpoint"), []
    for seed in range(given.samples):
        message, nats = prior.sample()
        excess.append(fixed_actions(env, seed, message)[1] + nats / math.log(2))
    return {"game": "CodeCart", "tokens": tokens, **estimate("divergence_bits", excess)}


def whole_games(kind: str, prior: str, messages: list) -> dict:
    """Send whole messages, and count the games in which the pole never falls."""
    game, perfect, delivered = mcg.load("CodeCart", prior=prior, coupler="midpoint"), 0, 0
    for seed in range(given.samples):
        message = messages[seed % len(messages)]
        trajectory = game.send(message, seed=seed)
        perfect += min(trajectory.returns) == 500
        delivered += mcg.receive(trajectory, prior=prior).message == message
    row = {"game": "CodeCart", "messages": kind, "games": given.samples}
    return row | {"perfect": perfect, "delivered": delivered}


given = parser(__doc__, samples=100).parse_args()
rows = [*map(on_the_grid, (2, 32, 512)), *map(on_the_cart, (8, 64))]
rows.append(whole_games("sentences", given.prior, SENTENCES))
rows.append(whole_games("32 zero bytes", "bytes", [bytes(32)]))
save("capacity/midpoint-divergence", rows)
