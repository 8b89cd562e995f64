"""Policies: a network, its hidden state if it has one, and an action distribution."""

from mcg.agents._activations import ACTIVATIONS, log
from mcg.agents._agent import Agent, Network, StepPolicy
from mcg.agents._categorical import Categorical
from mcg.agents._discrete_actions import DISCRETE_SPACES, DiscreteActions
from mcg.agents._distributions import ActionDistribution, make_distribution
from mcg.agents._folder import AGENT_FOLDERS, bundled_agents, read_agent, write_agent
from mcg.agents._gaussian import DEFAULT_BINS, Gaussian, action_bias_and_scale
from mcg.agents._mlp import MLP
from mcg.agents._network_agent import NetworkAgent
from mcg.agents._normalisation import Normaliser
from mcg.agents.graph import Graph

__all__ = ["Agent"]
