"""Keeping other libraries' PyTorch models in float64.

Their logits are rounded to a grid, which hides the differences between machines only if those are
as small as float64's. `model.double()` is not enough, since models also cast and create tensors as
they run. So a `TorchFunctionMode` intercepts each call, and widens whatever would be float32.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode


def float64() -> AbstractContextManager[Any]:
    """Make PyTorch compute in float64 wherever it would choose float32, in this thread alone.

    PyTorch's default type belongs to the whole process, so it is never set.
    """
    return _Float64()


class _Float64(TorchFunctionMode):
    """Llama-type models cast in their norms and rotary embeddings, and SB3 casts observations."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is torch.Tensor.view:  # There a dtype reinterprets bits.
            return func(*args, **kwargs)
        if func is torch.Tensor.float:
            func = torch.Tensor.double
        try:
            result = _call(func, _wide_type, args, kwargs)
            if not _has_default_type(result, args, kwargs):
                return result
        except RuntimeError as error:  # A mask filled with float64's least number.
            if "without overflow" not in str(error) or _names_a_type([args, *kwargs.values()]):
                raise
        with suppress(TypeError):  # `zeros(3)` can be told its type, and arithmetic cannot.
            result = _call(func, _wide_type, args, kwargs | {"dtype": torch.float64})
            if result is not NotImplemented:
                return result
        is_where = func in (torch.where, torch.Tensor.where)  # Its condition must stay boolean.
        return _call(func, _wide_number if is_where else _wide_tensor, args, kwargs)


def _has_default_type(result: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Say whether the result is narrow though no argument asked for that, as `integers / 2` is."""
    return (
        isinstance(result, torch.Tensor)
        and result.dtype is not torch.float64
        and result.dtype is torch.get_default_dtype()
        and not _names_a_type([args, *kwargs.values()])
    )


def _names_a_type(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_names_a_type, value))
    if isinstance(value, torch.Tensor):
        return value.is_floating_point() or value.is_complex()
    return isinstance(value, torch.dtype | np.ndarray | np.float32)


def _call(func: Any, widen: Callable[[Any], Any], args: Any, kwargs: dict[str, Any]) -> Any:
    return func(*map(widen, args), **{name: widen(value) for name, value in kwargs.items()})


def _wide_type(value: Any) -> Any:
    return torch.float64 if value is torch.float32 else value


def _wide_tensor(value: Any) -> Any:
    return value.double() if isinstance(value, torch.Tensor) else value


def _wide_number(value: Any) -> Any:
    return torch.tensor(value, dtype=torch.float64) if isinstance(value, float) else value
