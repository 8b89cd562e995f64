"""The agent that plays a Stable-Baselines3 model as it is."""

import warnings
from typing import Any

import gymnasium as gym

from mcg._errors import McgError
from mcg.adapters.sb3._actor import Actor
from mcg.adapters.sb3._model import TrainedModel
from mcg.agents import NetworkAgent, ObservationWrappers, make_distribution
from mcg.portable import fingerprint_of
from mcg.spaces import as_policy_sees


class SB3Agent(NetworkAgent):
    """A copy of a model's policy, with what is known of its training environment."""

    network: Actor

    def __init__(self, model: TrainedModel, temperature: float | None = None) -> None:
        actor, actions = Actor(model.policy, model.statistics), model.policy.action_space
        if actor.is_deterministic and temperature is None:
            is_box = isinstance(actions, gym.spaces.Box)
            use = (
                "as the deviation of its actions" if is_box else "to turn values into probabilities"
            )
            raise McgError(
                f"{model.name} is deterministic, so it needs a temperature, {use}; give one, or "
                "let `mcg import` search for it"
            )
        is_single = isinstance(actions, gym.spaces.Discrete)
        distribution = make_distribution(
            actions,
            1.0 if temperature is None else temperature,
            min_probability=None if is_single else 0.0,
            squashed=actor.squashed,
            scales="deviation" if actor.is_deterministic else "variance",
        )
        wrappers = ObservationWrappers(model.time_feature, model.frames)
        super().__init__(model.name, actor, distribution, wrappers)
        # Stored trajectories have the temperature in the network's part of the fingerprint.
        self.fingerprint = actor.fingerprint_with(self.temperature)
        if not is_single or actions.start:
            self.fingerprint = fingerprint_of(self.fingerprint, *distribution.identity())
        self._trained_on, self._warning = model.environment, model.suspicion
        if model.other_wrappers:
            self._warning = (
                f"{model.name} was trained inside {', '.join(model.other_wrappers)}; the "
                "environment must be wrapped likewise"
            )

    def wrappers_for(self, env: gym.Env[Any, Any]) -> ObservationWrappers:
        """A model need not name all of its wrappers, but its space may show them."""
        shown = ObservationWrappers.inferred(env.observation_space, self.network.space)
        return self.wrappers if shown == ObservationWrappers() else shown

    def wrap(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        return self.wrappers_for(env).around(env, self.network.observations)

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """Games such as Walker2d and HalfCheetah have the same spaces, so names count too."""
        spec, name = env.unwrapped.spec, (self._trained_on or "").rpartition("-v")[0]
        makers = [it.entry_point for it in gym.registry.values() if it.name == name]
        is_gymnasiums = spec and str(spec.entry_point).startswith("gymnasium.")
        if spec and is_gymnasiums and makers and spec.entry_point not in makers:
            raise McgError(
                f"agent {self.name} does not fit the environment: it was trained on "
                f"{self._trained_on}, and this is {spec.id}"
            )
        super().check_fits(env)
        if self._warning:
            warnings.warn(self._warning, stacklevel=2)

    def _as_seen(self, env: gym.Env[Any, Any]) -> gym.Space[Any]:
        return as_policy_sees(env.observation_space, self.network.space)
