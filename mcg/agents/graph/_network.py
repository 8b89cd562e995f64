"""A traced graph, as a network that can be run, hashed and stored."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcg._portable import Floats, fingerprint_of
from mcg._utils.errors import McgError, first_line
from mcg.agents._agent import Network
from mcg.agents._normalisation import Normaliser
from mcg.agents.graph._limits import MAX_VALUES
from mcg.agents.graph._operations import OPERATIONS, run_checked
from mcg.agents.graph._tensor import Tensor, apply
from mcg.agents.spaces import Layout, flat_size, flatten
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION

_MAX_TOTAL_VALUES = 4 * MAX_VALUES  # The most numbers that one step may compute.


class Graph(Network):
    """Runs operations in order. Values are numbered: observation, states, constants, results.

    Args:
        observations: The layout of the observation space. Value 0 is the flat observation.
        program: In JSON's types. `states` has each hidden state's shape; they start as zeros.
            `nodes` has each operation's name, its arguments' numbers and its result's shape.
            `outputs` has the numbers of the output and of each next state. If it has a
            `mask_size`, then value 0 ends with an action mask of that size.
        constants: Weights, and the indices that "take" reads.
        statistics: Standardises each observation first.
    """

    def __init__(
        self,
        observations: Layout,
        program: dict[str, Any],
        constants: list[np.ndarray],
        statistics: Normaliser | None = None,
    ) -> None:
        self.observations = observations
        self.program = program
        self.constants = constants
        self.statistics = statistics
        self.is_recurrent = bool(program["states"])
        self.takes_mask = "mask_size" in program

        input_shape = [flat_size(observations) + program.get("mask_size", 0)]
        shapes = [input_shape, *program["states"], *(node[2] for node in program["nodes"])]
        if sum(abs(math.prod(shape)) for shape in shapes) > _MAX_TOTAL_VALUES:
            raise McgError(f"the network computes over {_MAX_TOTAL_VALUES:,} numbers a step")
        self._constants = [_widened(constant) for constant in constants]
        self._first_state = [np.zeros(shape) for shape in program["states"]]
        try:
            self.outputs = self._checked_output(input_shape).size
        except (LookupError, TypeError, ValueError) as error:
            raise McgError(f"the network's graph is invalid: {first_line(error)}") from error

        stored: list[Any] = []
        for constant in constants:
            stored += [list(constant.shape), constant.dtype.str, constant.tobytes()]
        moments = [list(statistics.moments), statistics.identity()] if statistics else []
        self.fingerprint = fingerprint_of("graph", observations, program, moments, *stored)

    def _checked_output(self, input_shape: list[int]) -> np.ndarray:
        """Run the program once on zeros, with the checks that `step` leaves out for speed."""
        values = [np.zeros(input_shape), *self._first_state, *self._constants]
        for name, arguments, shape in self.program["nodes"]:
            result = run_checked(name, [values[index] for index in arguments]).reshape(shape)
            if list(result.shape) != shape:
                raise ValueError(f"{shape} is no shape")
            values.append(result)
        output, *state = (values[index] for index in self.program["outputs"])
        if [list(part.shape) for part in state] != self.program["states"]:
            raise ValueError("its states change their shapes")
        return output

    @classmethod
    def trace(
        cls,
        observations: Layout,
        observation: Tensor,
        output: Tensor,
        states: Sequence[tuple[Tensor, Any]] = (),
        statistics: Normaliser | None = None,
        mask_size: int = 0,
    ) -> "Graph":
        """Keep just what `output` needs. `states` pairs each state's input with its next value."""
        next_of = {state.serial: apply("identity", new, shape=state.shape) for state, new in states}
        output = apply("identity", output, shape=(-1,))
        needed: dict[int, Tensor] = {}
        pending: list[Any] = [output]
        while pending:
            tensor = pending.pop()
            if isinstance(tensor, Tensor) and tensor.serial not in needed:
                needed[tensor.serial] = tensor
                pending += [*tensor.arguments, next_of.get(tensor.serial)]

        kept = [state for state, _ in states if state.serial in needed]
        nodes = [needed[serial] for serial in sorted(needed) if needed[serial].operation]
        outputs = [output, *(next_of[state.serial] for state in kept)]
        used = [*(argument for node in nodes for argument in node.arguments), *outputs]
        constants = list({id(it): it for it in used if not isinstance(it, Tensor)}.values())
        values = [observation, *kept, *constants, *nodes]
        number = {id(value): index for index, value in enumerate(values)}
        program: dict[str, Any] = {
            "states": [list(state.shape) for state in kept],
            "nodes": [
                [node.operation, [number[id(it)] for it in node.arguments], list(node.shape)]
                for node in nodes
            ],
            "outputs": [number[id(it)] for it in outputs],
        }
        if mask_size:
            program["mask_size"] = mask_size
        return cls(observations, program, list(map(_narrowed, constants)), statistics)

    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        if self.takes_mask:
            mask = np.asarray(observation[ACTION_MASK])
            shape = (self.program["mask_size"],)
            if mask.shape != shape:
                raise McgError(f"the action mask has shape {mask.shape}, and must have {shape}")
            flat = np.concatenate([self._flat(observation[OBSERVATION]), mask != 0])
        else:
            flat = self._flat(observation)
        values = [flat, *(state or self._first_state), *self._constants]
        try:
            with np.errstate(all="ignore"):  # The distribution refuses NaN.
                for name, arguments, shape in self.program["nodes"]:
                    result = OPERATIONS[name](*[values[index] for index in arguments])
                    values.append(result.reshape(shape))
        except IndexError as error:
            raise McgError(f"the network cannot take this observation: {error}") from error
        output, *state = (values[index] for index in self.program["outputs"])
        return np.array(output, np.float64).ravel(), state or None

    def _flat(self, observation: Any) -> Floats:
        if self.statistics:
            observation = self.statistics(observation)
        return flatten(self.observations, observation)


def _narrowed(constant: np.ndarray) -> np.ndarray:
    """Return a constant in 32 bits, if that loses nothing."""
    narrow, wide = ("<f4", "<f8") if constant.dtype.kind == "f" else ("<i4", "<i8")
    with np.errstate(over="ignore"):
        small = np.array(constant, narrow, order="C")
    return small if (small == constant).all() else np.array(constant, wide, order="C")


def _widened(constant: np.ndarray) -> np.ndarray:
    """Return a stored constant in the 64 bits that operations work in."""
    return constant.astype(np.float64 if constant.dtype.kind == "f" else np.int64)
