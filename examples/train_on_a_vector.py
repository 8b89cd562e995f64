"""Train a sender by REINFORCE on 64 copies of CodeCart, to keep the pole up and send a token."""

import gymnasium as gym
import numpy as np
from scipy.special import expit

# This many games are played side by side.
GAMES = 64
# Each lasts this many steps.
STEPS = 12
options = {"message_length": 1, "episode_steps": STEPS, "priority": 20.0, "coupler": "midpoint"}
envs = gym.make_vec("mcg:mcg/CodeCart-v0", GAMES, **options)
# The logit of pushing right is linear in the state, plus a term for each token and step.
weights, table = np.zeros(4), np.zeros((envs.single_observation_space["message"].nvec[0], STEPS))
rng, shares = np.random.default_rng(0), []

for update in range(61):
    observations, _ = envs.reset(seed=update * GAMES)
    tokens, playing = observations["message"][:, 0], np.ones(GAMES, bool)
    returns, correct, states, scores = np.zeros(GAMES), np.zeros(GAMES, bool), [], []
    for step in range(STEPS):
        states.append(observations["state"])
        chance = expit(states[-1] @ weights + table[tokens, step])
        actions = (rng.random(GAMES) < chance).astype(int)
        scores.append(playing * (actions - chance))  # The gradient of the log-probability.
        observations, rewards, terminated, truncated, infos = envs.step(actions)
        returns += playing * rewards
        correct |= playing & infos.get("correct", False)
        playing &= ~(terminated | truncated)

    gradients = np.array(scores) * (returns - returns.mean())  # Of shape (steps, games).
    weights += 0.02 * np.einsum("sg,sgi->i", gradients, states) / GAMES
    np.add.at(table, tokens, 0.15 * gradients.T)
    if update % 20 == 0:
        print(f"update {update:2}: return {returns.mean():4.1f}, {correct.mean():.0%} delivered")
        shares.append(correct.mean())
print("It has learnt to signal." if shares[-1] > shares[0] + 0.15 else "It has learnt little.")
