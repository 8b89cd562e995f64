"""The integer product and the rounding around it, against NumPy."""

import numpy as np
import pytest

from mcg.priors.models import _int8, _threads
from mcg.priors.models._int8 import Int8Linear
from mcg.priors.models._llama import _portable_rotations


def test_a_sum_of_32_bits_has_room_for_its_largest_products():
    terms = 2 * _int8._PAIRS_PER_SUM
    assert terms * _int8._MAX_INPUT * _int8._MAX_WEIGHT < 2**31


@pytest.mark.parametrize("cores", [1, 3])
@pytest.mark.parametrize("rows", [1, 511, 512, 513, 14336])
def test_products_at_the_extremes_are_those_of_64_bit_integers(rows, cores, monkeypatch):
    """Each row and column reaches the extreme, so all steps are 1. 11 positions take every tile."""
    monkeypatch.setenv("OMP_NUM_THREADS", str(cores))
    monkeypatch.setattr(_threads, "_thread_pool", _threads._thread_pool.__wrapped__)
    monkeypatch.setattr(_int8, "_MIN_WEIGHTS_PER_CORE", 1)
    rng = np.random.default_rng(rows)
    inputs, weight = rng.integers(-32767, 32768, (11, rows)), rng.integers(-127, 128, (rows, 70))
    inputs[:, 0], weight[0] = 32767, -127
    inputs[[0, 8, 10]], inputs[[1, 9]], weight[:, [0, 69]], weight[:, 33] = 32767, -32767, 127, -127
    inputs[2], weight[:, 1] = 32767 * rng.choice([-1, 1], rows), 127 * rng.choice([-1, 1], rows)
    expected = inputs @ weight
    assert (expected.dtype, expected.max()) == (np.int64, rows * 32767 * 127)
    assert (Int8Linear.of(np.float32(weight))(np.float64(inputs)) == expected).all()


def test_inputs_and_weights_are_rounded_to_their_own_steps():
    draw = np.random.default_rng(0).standard_normal
    inputs = draw((3, 45)) * [[1e-6], [1], [1e6]]
    weight, bias = np.float32(draw((45, 40)) * np.logspace(-3, 3, 40)), draw(40)
    input_steps, steps = abs(inputs).max(1, keepdims=True) / 32767, abs(weight).max(0) / 127
    rounded = np.rint(weight / steps) * np.float64(steps)
    layer = Int8Linear.of(weight, bias)
    expected = np.rint(inputs / input_steps) * input_steps @ rounded + bias
    np.testing.assert_allclose(layer(inputs), expected, rtol=1e-11)
    assert (layer.lookup([39, 2]) == rounded.T[[39, 2]]).all()


def test_zeros_stay_zeros_and_nan_is_not_hidden():
    weight = np.float32([[1, 0], [2, 0]])
    outputs = Int8Linear.of(weight)(np.array([[0, 0], [1, np.nan], [-np.inf, 1]]))
    assert (outputs[0] == 0).all()
    assert np.isnan(outputs[1:]).all()
    with pytest.raises(ValueError, match="NaN or infinite"):
        Int8Linear.of(np.float32([[1, np.nan]]))


def test_portable_rotations_are_sines_and_cosines():
    angles = np.outer(np.arange(1024), 5e5 ** -(np.arange(0, 128, 2) / 128))
    found = _portable_rotations({"rope_theta": 5e5, "rope_type": "default"}, 128, 1024)
    np.testing.assert_allclose(found, [np.cos(angles), np.sin(angles)], rtol=0, atol=1e-11)
