"""Stable-Baselines3's models, live or saved, as agents. Importing this imports PyTorch."""

from mcg.agents.adapters.sb3._actor import Actor
from mcg.agents.adapters.sb3._agent import SB3Agent
from mcg.agents.adapters.sb3._copy import ChannelsFirst, graph_copy, portable_copy
from mcg.agents.adapters.sb3._model import TrainedModel
from mcg.agents.adapters.sb3._zip_file import read_model

__all__: list[str] = []
