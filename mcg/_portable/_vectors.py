"""Writing the innermost loop of a kernel in LLVM's vectors.

Numba vectorises only simple loops, and keeps a running sum in memory between them. A Numba
intrinsic can state the vectors itself. They name no instruction of any processor, so LLVM picks the
widest that the machine has, or plain ones, and the result has the same bits either way.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils

# The type of LLVM's `prefetch`.
_PREFETCH = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
# Its arguments: for reading, into the second-level cache, and of data.
_READ_INTO_L2 = [cgutils.int32_t(setting) for setting in (0, 2, 1)]


def has_avx512() -> bool:
    """Say whether kernels are compiled for AVX-512, whose registers hold four times as much."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx512bw" in features


class VectorCode:
    """Emits the body of an intrinsic. It takes the four arguments of Numba's code generators.

    Attributes:
        builder: LLVM's, for arithmetic.
        arguments: The intrinsic's. Each array is a `VectorArray`.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.arguments = [
            VectorArray(context, builder, kind, value) if hasattr(kind, "layout") else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def index(self, base: Any, times: int = 1, plus: Any = 0) -> Any:
        """Return `base * times + plus`."""
        return self.builder.add(self.builder.mul(_number(base), _number(times)), _number(plus))

    def broadcast(self, value: Any, lanes: int) -> Any:
        """Return a vector with `value` in every lane."""
        vector = self.builder.insert_element(
            ir.VectorType(value.type, lanes)(None), value, _number(0)
        )
        return self.shuffle(vector, vector, [0] * lanes)

    def shuffle(self, first: Any, second: Any, lanes: Iterable[int]) -> Any:
        """Return a vector of these lanes, which are counted through `first` and then `second`."""
        chosen = list(lanes)
        mask = ir.VectorType(ir.IntType(32), len(chosen))(chosen)
        return self.builder.shuffle_vector(first, second, mask)

    def variable(self, value: Any) -> Any:
        """Return the address of a new variable, which LLVM will keep in registers."""
        return cgutils.alloca_once_value(self.builder, value)

    @contextmanager
    def loop(self, start: Any, stop: Any) -> Iterator[Any]:
        """Repeat the code that is emitted inside, and give it the index."""
        with cgutils.for_range(self.builder, stop, start=_number(start)) as loop:
            yield loop.index


class VectorArray:
    """An intrinsic's array. A vector is a run of neighbouring items, and no index is checked."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._context, self._builder, self._kind = context, builder, kind
        self._array = context.make_array(kind)(context, builder, value)

    def item(self, *index: Any) -> Any:
        """Return one item."""
        return self._builder.load(self._address(index))

    def load(self, lanes: int, *index: Any) -> Any:
        """Return the vector that starts at an index."""
        address = self._address(index)
        kind = ir.VectorType(address.type.pointee, lanes)
        return self._builder.load(self._builder.bitcast(address, kind.as_pointer()), align=1)

    def store(self, vector: Any, *index: Any) -> None:
        """Write a vector from an index on."""
        address = self._builder.bitcast(self._address(index), vector.type.as_pointer())
        self._builder.store(vector, address, align=1)

    def prefetch(self, distance: int, *index: Any) -> None:
        """Ask for the memory `distance` bytes after an item. It may lie outside the array."""
        builder = self._builder
        address = builder.bitcast(self._address(index), cgutils.voidptr_t)
        prefetch = cgutils.get_or_insert_function(builder.module, _PREFETCH, "llvm.prefetch.p0")
        builder.call(prefetch, [builder.gep(address, [_number(distance)]), *_READ_INTO_L2])

    def _address(self, index: tuple[Any, ...]) -> Any:
        numbers = list(map(_number, index))
        return cgutils.get_item_pointer(
            self._context, self._builder, self._kind, self._array, numbers
        )


def _number(value: Any) -> Any:
    return cgutils.intp_t(value) if isinstance(value, int) else value
