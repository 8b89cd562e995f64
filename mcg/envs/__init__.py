"""Markov coding games as Gymnasium and PettingZoo environments, and the loop that plays in one.

A coding game is a base game under the rules in `_coding.py`. Importing this registers ours:

| Coding game | Its file | Base game |
|---|---|---|
| CodeCart | `envs/CodeCart.toml` | Gymnasium's CartPole-v1 |
| CodePong | `envs/CodePong.toml` | `_pong.py` |
| CodeGrid | `envs/CodeGrid.toml` | `_grid.py` |
| CodeWheel | `envs/CodeWheel.toml` | `_act2comm.py` |
| CodeCatch | `envs/CodeCatch.toml` | `_act2comm.py` |
"""

import gymnasium as gym
import lazy_loader

from mcg.envs._spec import register

__all__ = [
    "ActuatorNoise",
    "GameSpec",
    "MarkovCodingGame",
    "VectorCodingGame",
    "find_game",
    "parallel_env",
    "register",
]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

gym.register("mcg/Pong-v0", "mcg.envs._pong:make_pong")
gym.register(
    "mcg/Grid-v0", "mcg.envs._grid:GridEnv", vector_entry_point="mcg.envs._grid:GridVectorEnv"
)
gym.register("mcg/Wheel-v0", "mcg.envs._act2comm:WheelEnv", max_episode_steps=600)
gym.register("mcg/Catch-v0", "mcg.envs._act2comm:CatchEnv", max_episode_steps=600)
register("mcg/CodeCart-v0", "CodeCart")
register("mcg/CodePong-v0", "CodePong")
register("mcg/CodeGrid-v0", "CodeGrid", prior=32)
register("mcg/CodeWheel-v0", "CodeWheel")
register("mcg/CodeCatch-v0", "CodeCatch")
