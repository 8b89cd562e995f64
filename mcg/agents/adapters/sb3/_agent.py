"""The agent that plays a Stable-Baselines3 model as it is, and how it is fitted to a game."""

import copy
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg.agents import ActionDistribution, Agent, Network
from mcg.agents.adapters._model_agent import (
    ModelAgent,
    actions_from_header,
    actions_to_header,
    model_distribution,
)
from mcg.agents.adapters.sb3._actor import Actor, family_of
from mcg.agents.adapters.sb3._copy import graph_copy, needs_graph, portable_copy
from mcg.agents.adapters.sb3._model import TrainedModel
from mcg.agents.spaces import fits, layout_of
from mcg.agents.wrappers import (
    OBSERVATION,
    TrainingEnv,
    class_names,
    likely_wrappers,
    same_bounds,
    without_mask,
)

# What settles a guess.
_ADVICE = "state its wrappers with wrappers=, `mcg import --wrapper` or a zoo config.yml"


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
        agent.training_env, actions, guesses = _adapt(self._model, env)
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
        self._check_wrappers(env)
        self._check_options(env)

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

    def _check_wrappers(self, env: gym.Env[Any, Any]) -> None:
        """Refuse a game that lacks a recorded wrapper which no agent can add."""
        if self._model.has_cubic_stack:
            raise McgError(
                f"{self.name}'s images were transposed and then stacked into a cube, which looks "
                "the same either way round; transpose and stack the game's images yourself, and "
                "use mcg.load_agent(model, wrappers=[])"
            )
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
            raise McgError(
                f"{cause}; the environment must be wrapped likewise, or else state the model's "
                "wrappers with mcg.load_agent(model, wrappers=[...])"
            )

    def _check_options(self, env: gym.Env[Any, Any]) -> None:
        """Refuse a game that was made without a recorded option which no agent can give it."""
        spec = env.unwrapped.spec
        lacking = [key for key in self._model.other_options if not (spec and key in spec.kwargs)]
        if not lacking:
            return
        cause = f"{self.name} was trained with {', '.join(lacking)}, which is not plain data"
        if spec:
            raise McgError(
                f"{cause}; make the environment with it yourself, or take it out of the run's "
                "settings"
            )
        # One that was made by hand does not keep its options.
        warnings.warn(f"{cause}; check that the environment has it", stacklevel=3)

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


class _Adaptation(NamedTuple):
    """How a model plays a game: inside which wrappers, in which action space, on which guesses."""

    training_env: TrainingEnv
    actions: gym.Space[Any]
    guesses: list[str]


def _adapt(model: TrainedModel, env: gym.Env[Any, Any]) -> _Adaptation:
    """Use the wrappers that are recorded, and infer others only if the spaces call for them."""
    training_env, layout = model.training_env, layout_of(model.policy.observation_space)
    # Rescaling goes into the action distribution, so that a trajectory holds the game's actions.
    # That cannot be done if another wrapper works on the model's own.
    rescales = training_env.has("RescaleAction")
    if rescales and not training_env.has("ActionSmoothingWrapper", "HistoryWrapper"):
        others = tuple(each for each in training_env.wrappers if each.name != "RescaleAction")
        training_env = replace(training_env, wrappers=others)
    wrapped = replace(training_env, is_masked=False).wrap(env, layout)
    inferred, guesses = _infer_wrappers(model, wrapped)
    training_env = replace(training_env, wrappers=training_env.wrappers + inferred.wrappers)
    per_frame = bool(model.statistics and model.statistics.per_frame)
    actions, more = _action_space(model, wrapped.action_space, rescales)
    training_env = training_env.with_per_frame_normalisation(per_frame)
    return _Adaptation(training_env, actions, guesses + more)


def _infer_wrappers(model: TrainedModel, env: gym.Env[Any, Any]) -> tuple[TrainingEnv, list[str]]:
    """Return the wrappers that would make `env`'s observations fit, and any warnings."""
    trained = model.policy.observation_space
    layout, statistics = layout_of(trained), model.statistics
    if fits(env.observation_space, layout):
        if model.knows_wrappers or statistics or same_bounds(env.observation_space, trained):
            return TrainingEnv(), []
        cause = "was trained on observations with other bounds than the game's"
        return TrainingEnv(), [f"{model.name} {cause}; if a wrapper changed them, {_ADVICE}"]
    parts = trained.values() if isinstance(trained, gym.spaces.Dict) else [trained]
    has_bounds = any(np.any(getattr(part, "bounded_below", False)) for part in parts)
    for candidate in likely_wrappers(env, layout):
        frames = candidate.wrappers[-1].options.get("n_stack", 1)
        if statistics and statistics.per_frame and frames > 1 and len(candidate.wrappers) == 1:
            return candidate, []  # Only a VecFrameStack can lie outside a VecNormalize.
        if has_bounds and same_bounds(
            candidate.wrap(env, layout).observation_space, trained, frames
        ):
            return candidate, [
                f"{model.name} is played inside {' and '.join(map(str, candidate.wrappers))}, "
                "which was inferred from its observation space. Other wrappers and options give "
                f"the same space, so {_ADVICE}"
            ]
    return TrainingEnv(), []


def _action_space(
    model: TrainedModel, game: Any, rescales: bool
) -> tuple[gym.Space[Any], list[str]]:
    """Return the space to act in, which is the model's own or the game's, and any warnings."""
    own = model.policy.action_space
    are_boxes = isinstance(own, gym.spaces.Box) and isinstance(game, gym.spaces.Box)
    if not (are_boxes and own.shape == game.shape and game.is_bounded()):
        return own, []
    if np.allclose([own.low, own.high], [game.low, game.high]):
        return own, []
    if rescales:
        return game, []
    if not model.knows_wrappers and (own.low == -1).all() and (own.high == 1).all():
        cause = "acts from -1 to 1, so it was inferred to be trained inside RescaleAction"
        return game, [f"{model.name} {cause}, and its actions are rescaled; {_ADVICE}"]
    cause = f"acts from {own.low.tolist()} to {own.high.tolist()}, which are not the game's bounds"
    if not model.knows_wrappers:
        raise McgError(f"{model.name} {cause}; {_ADVICE}, with RescaleAction if it had that")
    return own, [f"{model.name} {cause}, and its actions are not rescaled"]
