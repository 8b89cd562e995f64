"""The bundled agents' returns and bits: as they are, when they stray, and under actuator noise.

A straying agent picks uniformly among the actions that it allows, on some or all of its steps.
"""

import argparse

import numpy as np

from eval.common import save
from mcg import load_agent
from mcg.envs import find_game
from mcg.train import play

FIRST_SEED = 1_000_000_000  # Far from any that training uses.
# Each game's best return.
PERFECT = {"CodeCart": 500, "CodeGrid": 1, "CodePong": 21}
# The options of `play` for the policy as it is.
BARE = {}
# It strays on one step in twenty.
STRAY = {"stray": 0.05}
# It strays on every step.
ALWAYS_STRAY = {"stray": 1.0}
# One action in twenty is replaced by a uniform one.
NOISE = {"noise": 0.05}
# Each agent, its number of games, and the ways in which it plays them.
TRIALS = [
    ("CodeCart", 1000, [BARE, STRAY, NOISE]),
    ("CodeCart-cool", 1000, [BARE, STRAY, NOISE]),
    ("CodeGrid", 1000, [BARE, STRAY]),
    ("CodePong", 100, [BARE, STRAY]),
    ("CodePong", 20, [NOISE]),
    ("CodePong-2", 1000, [BARE]),
    ("CodePong-2", 20, [NOISE, ALWAYS_STRAY]),
    ("CodePong-2-cool", 1000, [BARE]),
    ("CodePong-2-cool", 20, [NOISE, ALWAYS_STRAY]),
]

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--share", type=float, default=1.0, help="of the usual number of games")
share, rows = options.parse_args().share, []
for name, usual_games, conditions in TRIALS:
    game, games = name.split("-")[0], max(round(share * usual_games), 2)
    agent, env = load_agent(name), find_game(game).make_env()
    for index, condition in enumerate(conditions):
        first = FIRST_SEED + index * games
        episodes = [play(agent, env, seed, **condition) for seed in range(first, first + games)]
        returns, steps, bits = np.array([(e.total_reward, e.steps, e.bits) for e in episodes]).T
        rows.append(
            {
                "agent": name,
                "fingerprint": agent.fingerprint,
                **{"stray": 0.0, "noise": 0.0, **condition},
                "games": games,
                "perfect": int((returns == PERFECT[game]).sum()),
                "mean_return": returns.mean(),
                "mean_steps": steps.mean(),
                "bits_a_step": bits.sum() / steps.sum(),
                "bits_a_game": bits.mean(),
                "bits_a_game_standard_error": bits.std(ddof=1) / games**0.5,
                "fewest_bits": bits.min(),
            }
        )
save("agents/bundled-agents", rows)
