"""Stable-Baselines3's models, live or saved, as agents. Importing this imports PyTorch.

`_live_model` and `_zip_file` each make a `TrainedModel`: a policy, with what it was trained inside.
The second reads `_pickles` as data, rebuilds `_policies`, and looks in the `_run_folder`. `_actor`
runs the policy, `_agent` fits it to a game, and `_copy` makes a portable network of it.
"""

from mcg.agents.adapters.sb3._actor import Actor
from mcg.agents.adapters.sb3._agent import SB3Agent
from mcg.agents.adapters.sb3._copy import ChannelsFirst, graph_copy, portable_copy
from mcg.agents.adapters.sb3._model import TrainedModel
from mcg.agents.adapters.sb3._zip_file import read_model

__all__: list[str] = []
