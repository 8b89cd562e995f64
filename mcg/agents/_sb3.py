"""Agents that run a Stable-Baselines3 policy in float64, so that snapping hides its rounding."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from mcg import sb3
from mcg._errors import McgError
from mcg.agents._binned import BinnedAgent
from mcg.agents._choices import Choices
from mcg.agents._fit import check_space
from mcg.agents._model_agent import ModelAgent, NetworkAgent, checked_temperature
from mcg.agents._view import View
from mcg.portable import Floats, fingerprint_of, snapped_softmax
from mcg.sb3 import Trained, as_policy_sees
from mcg.spaces import layout_of


def agent_of(trained: Trained, temperature: float | None = None) -> "TrainedAgent":
    """Wrap a copy of a model's policy, or say why it cannot carry messages."""
    network = _WideNetwork(trained, 1.0 if temperature is None else temperature)
    actions, actor = trained.policy.action_space, network.actor
    is_continuous = isinstance(actions, gym.spaces.Box)
    if actor.is_greedy and temperature is None:
        use = "as the deviation of its actions" if is_continuous else "to turn values into chances"
        raise McgError(
            f"{trained.name} is deterministic, so it needs a temperature, {use}; give one, or "
            "let `mcg import` search for it"
        )
    view = View(trained.time_feature, trained.frames)
    agent: TrainedAgent
    if is_continuous:
        bounds = actions.low, actions.high
        agent = _GaussianAgent(trained.name, network, *bounds, squashed=actor.squashed, view=view)
    else:
        agent = _CategoricalAgent(trained.name, network, choices=Choices.of(actions), view=view)
        agent.fingerprint = network.fingerprint if agent.choices.is_plain else agent.fingerprint
    agent.trained_on, agent.caution = trained.environment, trained.suspicion
    if trained.other_wrappers:
        agent.caution = (
            f"{trained.name} was trained inside {', '.join(trained.other_wrappers)}; the "
            "environment must be wrapped likewise"
        )
    return agent


class _WideNetwork:
    def __init__(self, trained: Trained, temperature: float) -> None:
        temperature = checked_temperature(temperature)
        self.actor, self._statistics = sb3.Actor(trained.policy, temperature), trained.statistics
        self.space, self.outputs = trained.policy.observation_space, self.actor.outputs
        self.observations = layout_of(self.space)
        names, weights = self.actor.identity()
        moments = self._statistics.identity() if self._statistics else []
        self.fingerprint = fingerprint_of(self.observations, temperature, names, moments, *weights)

    def __call__(self, observation: Any) -> Floats:
        return self.actor(self._statistics(observation) if self._statistics else observation)


class TrainedAgent(ModelAgent):
    """What discrete and continuous agents with a Stable-Baselines3 policy share."""

    network: _WideNetwork
    trained_on: str | None = None
    caution: str | None = None  # For a sender, once the spaces are known to fit.

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """Games such as Walker2d and HalfCheetah have the same spaces, so names count too."""
        spec, name = env.unwrapped.spec, (self.trained_on or "").rpartition("-v")[0]
        makers = [it.entry_point for it in gym.registry.values() if it.name == name]
        is_gymnasiums = spec and str(spec.entry_point).startswith("gymnasium.")
        if spec and is_gymnasiums and makers and spec.entry_point not in makers:
            raise McgError(
                f"agent {self.name} does not fit the environment: it was trained on "
                f"{self.trained_on}, and this is {spec.id}"
            )
        super().check_fits(env)  # type: ignore[safe-super]
        if self.caution:
            warnings.warn(self.caution, stacklevel=2)

    def view_for(self, env: gym.Env[Any, Any]) -> View:
        """A model need not name all of its wrappers, but its space may show them."""
        shown = View.between(env.observation_space, self.network.space)
        return self.view if shown == View() else shown

    def check_observations(self, space: gym.Space[Any]) -> None:
        seen = as_policy_sees(space, self.network.space)
        check_space(self.name, "observations", self.network.observations, seen)


class _CategoricalAgent(TrainedAgent, NetworkAgent):
    def probabilities(self, observation: Any) -> Floats:
        logits = self.network(observation)
        masses = self.choices.softmax(logits) if self.choices.shape else snapped_softmax(logits)
        if np.isnan(masses).any():
            raise McgError(f"agent {self.name} returned NaN or infinity")
        return masses


class _GaussianAgent(TrainedAgent, BinnedAgent):
    pass
