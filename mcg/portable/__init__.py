"""Arithmetic and randomness that give the same bits on every machine."""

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
from mcg.portable._kernel import inline_kernel, kernel
from mcg.portable._keystream import Keystream, checked_seed
from mcg.portable._vectors import VectorCode, has_avx512

__all__: list[str] = []
