"""Recurrent layers, which are unrolled over the steps of their input."""

from functools import partial
from typing import Any

import numpy as np

from mcg.agents.graph import (
    Tensor,
    Value,
    apply,
    check_size,
    concatenate,
    gru_cell,
    lstm_cell,
    matmul,
    reshape,
)
from mcg.importing.onnx.operators._arguments import OperatorTable

_GATES = {"GRU": 3, "LSTM": 4, "RNN": 1}  # How many blocks of rows the weights have.
_DEFAULT_ACTIVATIONS = {
    "GRU": [b"Sigmoid", b"Tanh"],
    "LSTM": [b"Sigmoid", b"Tanh", b"Tanh"],
    "RNN": [b"Tanh"],
}


def _recurrent(
    operator: str,
    x: Value,
    weight: Any,
    hidden_weight: Any,
    bias: Any = None,
    sequence_lens: Any = None,
    initial_h: Value = None,
    initial_c: Value = None,
    peepholes: Any = None,
    *,
    hidden_size: int,
    linear_before_reset: int = 0,
    **options: Any,
) -> tuple[Value, ...]:
    """Run a layer over shape (steps, batch, inputs).

    Returns:
        Every hidden state, of shape (steps, 1, batch, hidden_size), and then the last hidden state
        and the last cell state, of shape (1, batch, hidden_size).
    """
    for name, value in options.items():
        if value not in (0, "forward", _DEFAULT_ACTIVATIONS[operator]):
            raise ValueError(f"its {name} is not supported")
    if peepholes is not None:
        raise ValueError("peepholes are not supported")
    if sequence_lens is not None and (
        isinstance(sequence_lens, Tensor) or np.any(sequence_lens != x.shape[0])
    ):
        raise ValueError("sequence_lens must be constant, and the length of its input")
    if weight.shape[1] != _GATES[operator] * hidden_size:
        raise ValueError("its weights do not have its hidden_size")
    check_size([x.shape[1], _GATES[operator], hidden_size])
    zeros = np.zeros((1, x.shape[1], hidden_size))
    hidden = (zeros if initial_h is None else initial_h)[0]
    cell = (zeros if initial_c is None else initial_c)[0]
    # The first row is the input's bias, and the second is the hidden state's.
    biases = np.zeros((2, _GATES[operator] * hidden_size)) if bias is None else bias.reshape(2, -1)
    history = []
    for step in range(x.shape[0]):
        inputs = matmul(x[step], weight[0].T) + biases[0]
        if operator == "GRU":
            hidden = gru_cell(
                inputs, hidden, hidden_weight[0], biases[1], bool(linear_before_reset)
            )
        elif operator == "RNN":
            hidden = apply("Tanh", inputs + matmul(hidden, hidden_weight[0].T) + biases[1])
        else:
            inputs = inputs + matmul(hidden, hidden_weight[0].T) + biases[1]
            hidden, cell = lstm_cell(inputs, cell, "iofc")
        history.append(hidden)
    return reshape(concatenate(history), (-1, *zeros.shape)), hidden[None], cell[None]


RECURRENT: OperatorTable = {name: partial(_recurrent, name) for name in _GATES}
