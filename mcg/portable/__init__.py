"""Computing the same bits on every machine."""

from typing import TYPE_CHECKING

from mcg._lazy import lazy_door
from mcg.portable._arithmetic import (
    LOGIT_STEPS,
    TINY,
    Floats,
    Ints,
    entropy,
    exp,
    log2,
    normalised,
    snapped_softmax,
    total,
)
from mcg.portable._fingerprint import fingerprint_of
from mcg.portable._kernel import inner_kernel, kernel
from mcg.portable._keystream import Keystream, checked_seed

if TYPE_CHECKING:  # It needs torch.
    from mcg.portable._float64 import float64

__all__: list[str] = []

__getattr__, __dir__ = lazy_door(__name__)
