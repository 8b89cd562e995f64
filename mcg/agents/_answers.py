"""Reading what a user's function returns as the outputs of a model."""

import secrets
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from mcg._errors import McgError, first_line
from mcg._locks import PicklableLock
from mcg.agents._activations import log
from mcg.agents._choices import Choices
from mcg.portable import TINY, Floats, kernel
from mcg.sb3 import centre_and_reach
from mcg.spaces import Layout

_SUM_TOLERANCE = 1e-3


class ShapeError(McgError):
    """An answer's form does not suit the actions, whatever the observation was."""


class Function:
    """A user's policy, which is called by one thread at a time."""

    def __init__(self, policy: Callable[[Any], Any], name: str) -> None:
        self._policy, self.name = policy, name
        self._lock = PicklableLock()  # It may keep state, as a Stable-Baselines3 policy does.

    def __call__(self, observation: Any) -> Any:
        with self._lock:
            return self._policy(observation)

    def numbers(self, answer: Any) -> Floats:
        """Check that an answer, or a part of one, is an array of finite numbers."""
        try:
            values = np.array(answer.tolist() if hasattr(answer, "detach") else answer, np.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise McgError(
                f"policy {self.name} must return numbers: {first_line(error)}"
            ) from error
        if not np.isfinite(values).all():
            raise McgError(f"policy {self.name} returned NaN or infinity")
        return values

    def logits(self, answer: Any) -> Floats:
        """Return the logarithms of one distribution."""
        masses = self.numbers(answer)
        if masses.ndim != 1:
            raise McgError(
                f"policy {self.name} must return a probability an action, not shape {masses.shape}"
            )
        if (masses < 0).any() or abs(masses.sum() - 1) > _SUM_TOLERANCE:
            raise McgError(
                f"policy {self.name} must return probabilities, which are not negative and sum "
                f"to 1; it returned {masses.round(4).tolist()}"
            )
        return _logarithms(masses)


class _Reading:
    observations: Layout = {}  # noqa: RUF012 (a function takes any)
    expected: ClassVar[str]

    def __init__(self, function: Function, outputs: int) -> None:
        self._function, self.outputs = function, outputs
        self.fingerprint = secrets.token_hex(8)

    def _misshapen(self, actions: object) -> ShapeError:
        name = self._function.name
        return ShapeError(f"for actions in {actions}, policy {name} must return {self.expected}")


class Logits(_Reading):
    """Reads a distribution for each dimension, or each binary dimension's chance of a one."""

    expected = "a probability for each value, in one list for each dimension"

    def __init__(self, function: Function, choices: Choices) -> None:
        super().__init__(function, sum(choices.sizes))
        self._choices = choices

    def __call__(self, observation: Any) -> Floats:
        answer, sizes = self._function(observation), self._choices.sizes
        if isinstance(answer, list | tuple) and len(answer) == len(sizes) > 1:
            parts = [self._function.numbers(part).ravel() for part in answer]
        else:
            parts = [self._function.numbers(answer).ravel()]
        masses = np.concatenate(parts)
        if self._choices.shape and set(sizes) == {2} and len(masses) == len(sizes):
            masses = np.column_stack([1 - masses, masses]).ravel()
        elif len(masses) != self.outputs or tuple(map(len, parts)) not in (sizes, (self.outputs,)):
            raise self._misshapen(self._choices)
        rows = np.split(masses, np.cumsum(sizes)[:-1])
        return np.concatenate([self._function.logits(row) for row in rows])


class Gaussian(_Reading):
    """Reads a mean and a deviation: before tanh if `squashed`, or else in the action's units."""

    expected = "a mean of that shape and a deviation, as a pair"

    def __init__(self, function: Function, low: Any, high: Any, squashed: bool) -> None:
        super().__init__(function, 2 * np.size(low))
        self._shape = np.shape(low)
        self._centre, self._reach = centre_and_reach(low, high, squashed)

    def __call__(self, observation: Any) -> Floats:
        answer, size = self._function(observation), self.outputs // 2
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        parts = [self._function.numbers(part).ravel() for part in answer] if is_pair else []
        if not parts or len(parts[0]) != size or len(parts[1]) not in (1, size):
            raise self._misshapen(f"Box{self._shape}")
        mean, deviation = parts
        if not (deviation > 0).all():
            raise McgError(
                f"policy {self._function.name} must return deviations above 0, and not their "
                f"logarithms; it returned {deviation.round(4).tolist()}"
            )
        units = (mean - self._centre) / self._reach, _logarithms(deviation / self._reach)
        return np.concatenate(units)


@kernel
def _logarithms(values: Floats) -> Floats:
    logarithms = np.full(len(values), -np.inf)
    for index, value in enumerate(values):
        if value > 0.0:
            logarithms[index] = log(max(value, TINY))
    return logarithms
