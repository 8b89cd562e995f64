"""Agents made from a user's own function, whose outputs are read as a distribution's parameters."""

import copy
import inspect
import secrets
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import LOGIT_STEPS, TINY, Floats, fingerprint_of, kernel
from mcg._utils.errors import McgError, first_line
from mcg._utils.locks import PicklableLock
from mcg.agents import (
    ActionDistribution,
    Agent,
    Categorical,
    DiscreteActions,
    Gaussian,
    Network,
    NetworkAgent,
    action_bias_and_scale,
    log,
    make_distribution,
)
from mcg.agents.adapters._model_agent import actions_from_header, actions_to_header
from mcg.agents.wrappers import TrainingEnv, without_mask

# For Discrete actions from 0, which a header does not describe.
_ANY_NUMBER = Categorical(DiscreteActions.counting(1), min_probability=None)

_SUM_TOLERANCE = 1e-3  # How far probabilities may be from summing to one, as float32's are.


class FunctionAgent(NetworkAgent):
    """A policy given as a function from an observation to probabilities, or to a Gaussian.

    A function with two required arguments is recurrent. It also takes a state, which is None at an
    episode's first step, and returns its output and the next state.

    Logarithms are rounded to a grid, which hides float64 rounding and moves a probability by at
    most 1.6%. Zeros stay zero. A function that works in float32 may differ between machines by
    more than the grid hides.

    A function cannot be hashed, so a trajectory identifies it by its output at the first step.
    Nor does it tell its action space: until `for_env`, actions are numbered from zero.
    """

    network: "_FunctionNetwork"

    def __init__(
        self, function: Callable[..., Any], squashed: bool, training_env: TrainingEnv
    ) -> None:
        network = _FunctionNetwork(function)
        super().__init__(network.name, network, _ANY_NUMBER, training_env)
        self._squashed = squashed

    def for_env(self, env: gym.Env[Any, Any]) -> NetworkAgent:
        actions = self.wrap(env).action_space
        distribution = make_distribution(actions, squashed=self._squashed)
        if self._squashed and not isinstance(distribution, Gaussian):
            raise McgError(f"squashed applies only to continuous actions, not to {actions}")
        return self._with_distribution(distribution)

    def for_header(self, sent: dict[str, Any]) -> Agent:
        distribution: ActionDistribution = _ANY_NUMBER
        if actions := sent.get("actions"):
            space = actions_from_header(actions)
            distribution = make_distribution(space, squashed=actions.get("squashed"))
        return NetworkAgent.for_header(self._with_distribution(distribution), sent)

    def _with_distribution(self, distribution: ActionDistribution) -> NetworkAgent:
        """Return a copy that reads the function's outputs as this distribution's parameters."""
        agent = copy.copy(self)
        actions = actions_to_header(distribution)
        agent.network = copy.copy(self.network)
        if isinstance(distribution, Gaussian):
            actions["squashed"] = distribution.squashed
        elif distribution.actions.is_plain:
            distribution, actions = _ANY_NUMBER, {}
        agent.distribution = distribution
        agent.description = {"actions": actions} if actions else {}
        agent.network.distribution = distribution if actions else None
        return agent

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """Try the function on a sample of the observation space, which leaves `env` untouched."""
        space = copy.deepcopy(without_mask(env.observation_space))
        agent = self.for_env(env)
        space.seed(0)
        try:
            with np.errstate(all="ignore"):
                count = len(agent.network(space.sample()))
        except _ShapeError:
            raise
        except Exception:  # Play may never reach that sample, so the function need not know it.
            return
        if not agent.description:
            Categorical(DiscreteActions.counting(count)).check_fits(self.name, env.action_space)

    def fingerprint_at(self, first_observation: Any) -> str:
        if isinstance(self.distribution, Gaussian):  # Its bins' masses say little.
            steps = np.rint(self.network(first_observation) * LOGIT_STEPS)
            return fingerprint_of("function", steps.astype(int).tolist())
        return fingerprint_of("function", self.probabilities(first_observation).tolist())


class _ShapeError(McgError):
    """An output's shape does not suit the actions, whatever the observation was."""


class _FunctionNetwork(Network):
    """A user's function, which one thread calls at a time."""

    outputs = 1

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = str(getattr(function, "__name__", type(function).__name__))
        self.observations = {}  # A function takes any.
        self.fingerprint = secrets.token_hex(8)  # Names repeat, so none may stand for another.
        self.is_recurrent = _required_arguments(function) == 2
        self.function = function
        self._lock = PicklableLock()
        self.distribution: ActionDistribution | None = None  # None is any number of actions.

    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        arguments = (observation, state) if self.is_recurrent else (observation,)
        with self._lock:  # It may keep its last result, as a Stable-Baselines3 policy does.
            output = self.function(*arguments)
        if self.is_recurrent:
            is_pair = isinstance(output, tuple | list) and len(output) == 2
            # Two bare probabilities look like a pair too.
            if not is_pair or (self.distribution is None and isinstance(output[0], float)):
                raise _ShapeError(
                    f"policy {self.name} takes a state, so it must return (output, state)"
                )
            output, state = output
        if self.distribution is None:
            return self._logits(output), state
        if isinstance(self.distribution, Gaussian):
            return self._gaussian(output, self.distribution), state
        return self._all_logits(output, self.distribution.actions), state

    def _all_logits(self, output: Any, actions: DiscreteActions) -> Floats:
        """Read a distribution for each dimension, or each binary dimension's chance of a one."""
        sizes = actions.sizes
        is_split = isinstance(output, list | tuple) and len(output) == len(sizes) > 1
        parts = [self._numbers(part).ravel() for part in (output if is_split else [output])]
        masses = np.concatenate(parts)
        if actions.shape and set(sizes) == {2} and len(masses) == len(sizes):
            masses = np.column_stack([1 - masses, masses]).ravel()
        elif tuple(map(len, parts)) not in (sizes, (sum(sizes),)):
            raise self._misshapen(actions, "a list of probabilities for each dimension")
        return np.concatenate(list(map(self._logits, np.split(masses, np.cumsum(sizes)[:-1]))))

    def _gaussian(self, output: Any, gaussian: Gaussian) -> Floats:
        """Read a mean and a standard deviation: before tanh if squashed, or in action units."""
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        size = gaussian.low.size
        parts = [self._numbers(part).ravel() for part in output] if is_pair else []
        if not parts or len(parts[0]) != size or len(parts[1]) not in (1, size):
            expected = "a mean of that shape and a standard deviation, as a pair"
            raise self._misshapen(f"Box{gaussian.low.shape}", expected)
        mean, std = parts
        if not (std > 0).all():
            raise McgError(
                f"policy {self.name} must return standard deviations above 0, and not their "
                f"logarithms; it returned {std.round(4).tolist()}"
            )
        bias, scale = action_bias_and_scale(gaussian.low, gaussian.high, gaussian.squashed)
        return np.concatenate([(mean - bias) / scale, _logarithms(std / scale)])

    def _logits(self, output: Any) -> Floats:
        masses = self._numbers(output)
        if masses.ndim != 1:
            raise McgError(
                f"policy {self.name} must return a probability for each action, not shape "
                f"{masses.shape}"
            )
        if (masses < 0).any() or abs(masses.sum() - 1) > _SUM_TOLERANCE:
            raise McgError(
                f"policy {self.name} must return probabilities, which are not negative and sum "
                f"to 1; it returned {masses.round(4).tolist()}"
            )
        return _logarithms(masses)

    def _numbers(self, output: Any) -> Floats:
        try:
            values = np.array(output.tolist() if hasattr(output, "detach") else output, np.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            cause = first_line(error)
            raise McgError(f"policy {self.name} must return numbers: {cause}") from error
        if not np.isfinite(values).all():
            raise McgError(f"policy {self.name} returned NaN or infinity")
        return values

    def _misshapen(self, actions: object, expected: str) -> _ShapeError:
        return _ShapeError(f"for actions in {actions}, policy {self.name} must return {expected}")


def _required_arguments(function: Callable[..., Any]) -> int:
    try:  # A PyTorch module's own signature takes anything.
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):
        return 1
    positional = (each for each in parameters.values() if each.kind <= each.POSITIONAL_OR_KEYWORD)
    return sum(each.default is each.empty for each in positional)


@kernel
def _logarithms(values: Floats) -> Floats:
    logarithms = np.full(len(values), -np.inf)
    for index, value in enumerate(values):
        if value > 0.0:
            logarithms[index] = log(max(value, TINY))
    return logarithms
