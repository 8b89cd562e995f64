"""Policies."""

from mcg._lazy import lazy_exports
from mcg.agents._agent import Agent, fitted
from mcg.agents._binned import DEFAULT_BINS, BinnedAgent
from mcg.agents._choices import DISCRETE_SPACES, Choices
from mcg.agents._folder import AGENT_FOLDERS, write_agent
from mcg.agents._function import FunctionAgent
from mcg.agents._loading import bundled_agents, is_model, load_agent, readings_of
from mcg.agents._model_agent import NetworkAgent
from mcg.agents._network import Network
from mcg.agents._sb3 import agent_of
from mcg.agents._view import View

__all__ = [
    "Agent",
    "Guess",
    "Receiver",
    "Sender",
    "Trajectory",
    "UndeliveredError",
    "load_agent",
    "receive",
]

__getattr__, __dir__ = lazy_exports(__name__, {})
