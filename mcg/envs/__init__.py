"""Games, and their Gymnasium registration."""

import gymnasium as gym

gym.register("mcg/Pong-v0", "mcg.envs._pong:make_pong")
gym.register("mcg/Grid-v0", "mcg.envs._grid:GridEnv")
