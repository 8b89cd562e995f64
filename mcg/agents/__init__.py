"""Policies: a network, its hidden state if it has one, and an action distribution."""

from mcg.agents._agent import Agent, NetworkAgent
from mcg.agents._compiled_policy import CompiledPolicy, compiled_policy, policy_in
from mcg.agents._distributions import (
    DEFAULT_BINS,
    ActionDistribution,
    Categorical,
    Gaussian,
    StepPolicy,
    action_bias_and_scale,
    make_distribution,
)
from mcg.agents._folder import AGENT_FOLDERS, bundled_agents, read_agent, write_agent
from mcg.agents._networks import ACTIVATIONS, MLP, Network, Normaliser, log
from mcg.agents.graph import Graph
from mcg.agents.spaces import DISCRETE_SPACES, DiscreteActions

__all__ = ["Agent"]
