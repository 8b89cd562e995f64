"""Networks of any architecture, as graphs of a few operations that are the same on every machine.

An adapter runs its model once on `Tensor`s, which record each operation. `Graph.trace` turns that
record into a network that can be stored, and run without the model's own library.
"""

from mcg.agents.graph._layers import (
    convolve,
    gru_cell,
    log_sum_exp,
    lstm_cell,
    matmul,
    reduce,
    standardise,
    windows,
)
from mcg.agents.graph._limits import MAX_VALUES, budget, check_size, spend
from mcg.agents.graph._network import Graph
from mcg.agents.graph._tensor import Tensor, Value, apply, concatenate, rearrange, reshape
