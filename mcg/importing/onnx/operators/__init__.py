"""ONNX's operators, written in the operations of `mcg.agents.graph`.

To add an operator, write a function in the file of its family, and name it in the table at the end
of that file. The function takes the operator's inputs in order, and its attributes by their ONNX
names. Older versions of the standard have attributes where newer ones have inputs, and the names
agree, so one function serves both. It raises `ValueError` for a case that it does not support.
It calls `check_size` before NumPy makes an array that may be larger than its inputs. If its result
has another type than its first input, `_types.py` must say so.

An agent's fingerprint hashes the operations that these functions record. So what a released
operator records must stay as it is, or stored trajectories would not decode. If it proves wrong,
the released form moves to `mcg/_legacy/onnx.py`.
"""

from mcg.importing.onnx.operators._arrays import INDEXING, REDUCTIONS, SHAPES
from mcg.importing.onnx.operators._elementwise import (
    ACTIVATIONS,
    ARITHMETIC,
    LOGIC,
    NOISE,
    TRIGONOMETRY,
)
from mcg.importing.onnx.operators._layers import LAYERS, RECURRENT
from mcg.importing.onnx.operators._types import in_type, result_type

OPERATORS = {
    **ACTIVATIONS,
    **ARITHMETIC,
    **INDEXING,
    **LAYERS,
    **LOGIC,
    **NOISE,
    **RECURRENT,
    **REDUCTIONS,
    **SHAPES,
    **TRIGONOMETRY,
}
"""Each supported operator's function, by its ONNX name."""
