from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from mcg._utils.float64 import float64

COUNTS = torch.arange(1, 4)
EXPRESSIONS = [
    lambda: torch.zeros(COUNTS[1]),
    lambda: torch.tensor([0.1]),
    lambda: torch.full((2,), 0.1),
    lambda: torch.full((), -1e300),
    lambda: torch.arange(0, 1, 0.3),
    lambda: torch.linspace(0, 1, 4),
    lambda: torch.nn.LayerNorm(2).weight,
    lambda: COUNTS / 7,
    lambda: 0.1 / COUNTS,
    lambda: 1.1**COUNTS,
    lambda: COUNTS.log(),
    lambda: (COUNTS > 1) * 0.1,
    lambda: torch.where(COUNTS > 1, 0.1, 0.2),
    lambda: torch.where(COUNTS > 1, COUNTS, 0.2),
    lambda: COUNTS * 2,
    lambda: torch.as_tensor(np.float32([0.1])) * 3,
    lambda: COUNTS.int().view(torch.float32),
]


def under_default(dtype, expression):
    torch.set_default_dtype(dtype)
    try:
        return expression()
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("default", [torch.float32, torch.bfloat16])
def test_results_are_those_of_a_default_type_of_float64(default):
    for expression in EXPRESSIONS:
        expected = under_default(torch.float64, expression)
        with float64():
            found = under_default(default, expression)
        torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_casts_to_float32_are_widened():
    with float64():
        assert COUNTS.float().dtype == COUNTS.to(torch.float32).dtype == torch.float64


def test_other_threads_keep_float32():
    with float64(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: torch.zeros(1).dtype).result() == torch.float32
        assert torch.get_default_dtype() == torch.float32
