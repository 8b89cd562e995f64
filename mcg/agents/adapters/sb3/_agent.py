"""The agent that plays a Stable-Baselines3 model as it is."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import gymnasium as gym

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg.agents import ActionDistribution, Agent, Network
from mcg.agents.adapters._model_agent import (
    ModelAgent,
    actions_from_header,
    actions_to_header,
    model_distribution,
)
from mcg.agents.adapters.sb3._actor import Actor
from mcg.agents.adapters.sb3._adaptation import adapt
from mcg.agents.adapters.sb3._families import family_of
from mcg.agents.adapters.sb3._graph import graph_copy, needs_graph
from mcg.agents.adapters.sb3._mlp import portable_copy
from mcg.agents.adapters.sb3._model import TrainedModel
from mcg.agents.wrappers import OBSERVATION, class_names, without_mask


class SB3Agent(ModelAgent):
    """A copy of a model's policy. The arguments are as for `load_model`."""

    network: Actor

    def __init__(
        self, model: TrainedModel, temperature: float | None = None, is_for_import: bool = False
    ) -> None:
        actor = Actor(model.policy, model.statistics, 1.0 if temperature is None else temperature)
        is_masked = model.training_env.is_masked or family_of(model.policy).is_masked
        training_env = replace(model.training_env, is_masked=is_masked)
        self._model = replace(model, policy=actor.policy, training_env=training_env)
        self._temperature = temperature
        self._is_for_import = is_for_import
        self.name = model.name
        self.network = actor
        self.is_deterministic = actor.is_deterministic
        super().__init__(
            self.name, actor, self._distribution(model.policy.action_space), training_env
        )
        self._set_action_space(model.policy.action_space)
        # Under Atari's wrappers an episode is a life, and its return is not the training's score.
        is_comparable = not training_env.has("AtariWrapper", "ClipRewardEnv", "EpisodicLifeEnv")
        self.training_return = model.mean_return if is_comparable else None
        is_measured = is_for_import and model.mean_return is not None
        suspicions = [model.suspicion] if model.suspicion and not is_measured else []
        self.guesses = self._known_guesses = [*model.guesses, *suspicions]

    def for_env(self, env: gym.Env[Any, Any]) -> "SB3Agent":
        if "ActionMask" in class_names(env):  # It goes around all the others, so they are there.
            return self
        agent = copy.copy(self)
        agent.training_env, actions, guesses = adapt(self._model, env)
        agent.guesses = self._known_guesses + guesses
        agent._set_action_space(actions)  # noqa: SLF001
        return agent

    def for_header(self, sent: dict[str, Any]) -> Agent:
        agent, actions = copy.copy(self), self._model.policy.action_space
        if "actions" in sent and isinstance(actions, gym.spaces.Box):
            rescaled: Any = actions_from_header(sent["actions"])
            is_alike = isinstance(rescaled, gym.spaces.Box) and rescaled.shape == actions.shape
            actions = rescaled if is_alike else actions
        agent._set_action_space(actions)  # noqa: SLF001
        return ModelAgent.for_header(agent, sent)

    def wrap(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        return self.for_env(env).training_env.wrap(env, self.network.observations)

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        other_game = self._other_game(env)
        super().check_fits(env)
        if other_game:
            warnings.warn(f"agent {self.name} {other_game}", stacklevel=2)
        present = class_names(env)
        recorded = self._model.other_wrappers
        lacking = [path for path in recorded if path.rpartition(".")[2] not in present]
        if lacking:
            cause = f"{self.name} was trained inside {', '.join(lacking)}"
            if self._is_for_import:
                raise McgError(
                    f"{cause}, which an imported agent cannot bring along; register the game with "
                    "it, or state the model's wrappers with --wrapper"
                )
            warnings.warn(f"{cause}; the environment must be wrapped likewise", stacklevel=2)

    def portable_network(self, env: gym.Env[Any, Any]) -> Network:
        policy, statistics = self._model.policy, self._model.statistics
        make = graph_copy if needs_graph(policy) else portable_copy
        return make(policy, without_mask(env.observation_space), statistics)

    def check_copy(self, network: Network, steps: list[tuple[Any, bool]]) -> None:
        own_state = state = None
        for observation, episode_start in steps:
            seen = observation[OBSERVATION] if self.training_env.is_masked else observation
            own, own_state = self.network.step(seen, None if episode_start else own_state)
            copied, state = network.step(seen, None if episode_start else state)
            self.network.check_copy(own, copied)

    def _distribution(self, actions: Any) -> ActionDistribution:
        floor = None if isinstance(actions, gym.spaces.Discrete) else 0.0
        options = {"min_probability": floor, "squashed": self.network.squashed}
        return model_distribution(
            self.name, actions, self._temperature, self.is_deterministic, **options
        )

    def _set_action_space(self, actions: Any) -> None:
        """Take the model's own action space, or a Box that its actions are rescaled to."""
        self.distribution, self.fingerprint = self._distribution(actions), self.network.fingerprint
        if not isinstance(actions, gym.spaces.Discrete) or actions.start:
            self.fingerprint = fingerprint_of(self.fingerprint, *self.distribution.identity())
        is_own = actions == self._model.policy.action_space
        self.description = {} if is_own else {"actions": actions_to_header(self.distribution)}

    def _other_game(self, env: gym.Env[Any, Any]) -> str:
        """Return a warning if the model was trained on another game, or raise it if that is sure.

        Games such as Walker2d and HalfCheetah have the same spaces, so names count too.
        """
        spec, trained_on = env.unwrapped.spec, self.training_env
        if not (spec and trained_on.is_other_game(spec.id)):
            return ""
        known = gym.registry.values()
        entry_points = [each.entry_point for each in known if not trained_on.is_other_game(each.id)]
        if not entry_points:
            return ""  # A file's name only looked like an id.
        cause = f"was trained on {trained_on.id}, and this is {spec.id}"
        is_gymnasiums = str(spec.entry_point).startswith("gymnasium.")
        if is_gymnasiums and spec.entry_point not in entry_points and not self._model.is_live:
            raise McgError(f"agent {self.name} does not fit the environment: it {cause}")
        return cause
