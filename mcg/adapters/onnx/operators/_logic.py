"""Comparisons and logic. Truth values are 0 and 1."""

from functools import partial

from mcg.adapters.onnx.operators._arguments import OperatorTable
from mcg.agents.graph import apply

LOGIC: OperatorTable = {
    "Equal": partial(apply, "equal"),
    "Greater": lambda x, y: apply("less", y, x),
    "Less": partial(apply, "less"),
    "Not": lambda x: 1 - x,
    "Where": partial(apply, "where"),
}
