"""Compiling a function, so that it is fast and still gives the same bits everywhere."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

from mcg.portable._dispatcher import Kernel
from mcg.portable._kernel_cache import enable_cache

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile a function with Numba: cached, with strict IEEE semantics, and free of the GIL."""
    return _compile(function)


def inline_kernel(function: _Function) -> _Function:
    """Compile a kernel that allocates no array: inlined, and without slow reference counting."""
    return _compile(function, forceinline=True, _nrt=False, no_rewrites=True)


def _compile(function: _Function, **options: bool) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    compiled = Kernel(function, {"error_model": "numpy", **options})
    enable_cache(compiled)
    return cast(_Function, compiled)
