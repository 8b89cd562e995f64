"""Numba's dispatcher, changed to optimise and assemble a kernel's callees only as part of it.

By itself, Numba makes machine code and Python wrappers for every function, and then again inside
each caller, and inside each caller's caller. That is most of the time of a first run. All of this
rests on Numba's private parts, so it is used only once it has passed `_self_test`.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.registry import CPUDispatcher
from numba.extending import typeof_impl

from mcg._portable._kernel_cache import enable_cache

_DEFAULT_FLAGS = Flags().values()  # Each compiler option's default, read once.
# `_nrt` is Numba's runtime, which allocates arrays and counts their references.
_INLINE_OPTIONS = {"forceinline": True, "_nrt": False, "no_rewrites": True}


def compile_kernel(function: Callable[..., object], is_inlined: bool) -> Any:
    """Return a cached kernel, which is compiled when it is first called."""
    compiled = Kernel(function, {"error_model": "numpy", **(_INLINE_OPTIONS if is_inlined else {})})
    enable_cache(compiled)
    return compiled


class Kernel(CPUDispatcher):
    """A function for Python to call. Compiled code calls `callee`, a second copy, in its place."""

    def __init__(self, function: Callable[..., object], options: dict[str, Any]) -> None:
        shared = {"nopython": True, "no_cfunc_wrapper": True, **options}
        super().__init__(function, targetoptions=shared | {"nogil": True}, pipeline_class=_Compiler)
        unwrapped = shared | {"no_cpython_wrapper": True}
        self.callee = _Callee(function, targetoptions=unwrapped, pipeline_class=_CalleeCompiler)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


@typeof_impl.register(Kernel)
def _type_in_compiled_code(kernel: Kernel, _context: Any) -> Any:
    return numba.typeof(kernel.callee)


class _Callee(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Ignore the values of constant arguments, since each would be compiled apart."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Flags(Flags):
    """Typing compares these thousands of times, and the base class reads each by a property."""

    __slots__ = ()

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values


class _Compiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)


class _CalleeCompiler(_Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        library = _InlinedLibrary if self.state.flags.forceinline else _CalleeLibrary
        self.state.library = library(self.state.targetctx.codegen(), "callee")


class _CalleeLibrary(JITCodeLibrary):
    """Holds LLVM code for callers to link in."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Keeps a copy for callers, which the next lines spare.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM emits no code for these.


class _InlinedLibrary(_CalleeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Skip even the first passes. A loop may then need unsigned indices to vectorise."""
        module.data_layout = self._final_module.data_layout
