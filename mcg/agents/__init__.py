"""Policies, MEME's sender and receiver, and the trajectory file."""

from mcg.agents._agent import Agent
from mcg.agents._loading import load_agent
from mcg.agents._meme import Receiver, Sender
from mcg.agents._receive import UndeliveredError, receive
from mcg.agents._trajectory import Trajectory
from mcg.priors._reader import Guess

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
