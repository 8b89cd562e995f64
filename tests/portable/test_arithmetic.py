import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcg._portable import exp, log2, snapped_softmax


@given(st.floats(-690, 690))
def test_portable_exp_and_log_agree_with_the_platforms(x):
    assert exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)
    assert log2(math.exp(x)) == pytest.approx(math.log2(math.exp(x)), rel=1e-15, abs=1e-30)


def test_snapping_hides_rounding():
    logits = np.random.default_rng(0).normal(size=1000) * 5
    assert np.array_equal(snapped_softmax(logits), snapped_softmax(logits + 1e-13))
    exact = np.exp(logits) / np.exp(logits).sum()
    np.testing.assert_allclose(snapped_softmax(logits), exact, rtol=1 / 60)
