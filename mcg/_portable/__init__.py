"""Arithmetic and randomness that give the same bits on every machine."""

from mcg._portable._arithmetic import (
    LOGIT_STEPS,
    TINY,
    Floats,
    Ints,
    entropy,
    exp,
    log2,
    normalised,
    snapped_softmax,
    snapped_softmax_into,
    total,
)
from mcg._portable._fingerprint import fingerprint_of
from mcg._portable._kernel import inline_kernel, kernel
from mcg._portable._keystream import Keystream, checked_seed
from mcg._portable._vectors import VectorCode, has_avx512

__all__: list[str] = []
