"""Compiling a function, so that it is fast and still gives the same bits everywhere."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba

from mcg._utils.errors import first_line

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile a function with Numba: cached, with strict IEEE semantics, and free of the GIL."""
    return _compile(function, is_inlined=False)


def inline_kernel(function: _Function) -> _Function:
    """Compile a kernel that allocates no array: inlined, and without slow reference counting."""
    return _compile(function, is_inlined=True)


def _compile(function: _Function, is_inlined: bool) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    return cast(_Function, _compiler()(function, is_inlined))


@cache
def _compiler() -> Callable[[Any, bool], Any]:
    """Return our own compiler, unless a change in Numba's private parts has broken it."""
    try:
        from mcg._portable._dispatcher import compile_kernel
        from mcg._portable._kernel_cache import run_once
        from mcg._portable._self_test import self_test

        run_once(self_test)
    except Exception as error:
        warnings.warn(
            f"mcg cannot cache its compiled code with Numba {numba.__version__} "
            f"({type(error).__name__}: {first_line(error)}), so each run compiles it again; "
            "upgrade markov-coding-games, or install an earlier Numba",
            stacklevel=2,
        )
        return _compile_plainly
    return compile_kernel


def _compile_plainly(function: Any, _is_inlined: bool) -> Any:
    """Use only Numba's public interface. Its own cache would miss a change in a callee."""
    return numba.njit(function, nogil=True, error_model="numpy")
