"""Reading a user's function's outputs as the parameters of an action distribution."""

import inspect
import secrets
from collections.abc import Callable
from typing import Any

import numpy as np

from mcg._portable import TINY, Floats, kernel
from mcg._utils.errors import McgError, first_line
from mcg._utils.locks import PicklableLock
from mcg.agents import (
    ActionDistribution,
    DiscreteActions,
    Gaussian,
    Network,
    action_bias_and_scale,
    log,
)

_SUM_TOLERANCE = 1e-3  # How far probabilities may be from summing to one, as float32's are.


class ShapeError(McgError):
    """An output's shape does not suit the actions, whatever the observation was."""


class FunctionNetwork(Network):
    """A user's function, which one thread calls at a time."""

    outputs = 1

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = str(getattr(function, "__name__", type(function).__name__))
        self.observations = {}  # A function takes any.
        self.fingerprint = secrets.token_hex(8)  # Names repeat, so none may stand for another.
        self.is_recurrent = _required_arguments(function) == 2
        self._function = function
        self._lock = PicklableLock()
        self.distribution: ActionDistribution | None = None  # None is any number of actions.

    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        arguments = (observation, state) if self.is_recurrent else (observation,)
        with self._lock:  # It may keep its last result, as a Stable-Baselines3 policy does.
            output = self._function(*arguments)
        if self.is_recurrent:
            is_pair = isinstance(output, tuple | list) and len(output) == 2
            # Two bare probabilities look like a pair too.
            if not is_pair or (self.distribution is None and isinstance(output[0], float)):
                raise ShapeError(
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

    def _misshapen(self, actions: object, expected: str) -> ShapeError:
        return ShapeError(f"for actions in {actions}, policy {self.name} must return {expected}")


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
