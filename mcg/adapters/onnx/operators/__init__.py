"""ONNX's operators, written in the operations of `mcg.agents.graph`.

To add an operator, write a function in the file of its family, and name it in the table at the end
of that file. The function takes the operator's inputs in order, and its attributes by their ONNX
names. Older versions of the standard have attributes where newer ones have inputs, and the names
agree, so one function serves both. It raises `ValueError` for a case that it does not support.

An agent's fingerprint hashes the operations that these functions record. So what a released
operator records must stay as it is, or stored trajectories would not decode.
"""

from mcg.adapters.onnx.operators._activations import ACTIVATIONS
from mcg.adapters.onnx.operators._arithmetic import ARITHMETIC
from mcg.adapters.onnx.operators._indexing import INDEXING
from mcg.adapters.onnx.operators._layers import LAYERS
from mcg.adapters.onnx.operators._logic import LOGIC
from mcg.adapters.onnx.operators._recurrent import RECURRENT
from mcg.adapters.onnx.operators._reductions import REDUCTIONS
from mcg.adapters.onnx.operators._shapes import SHAPES

OPERATORS = ACTIVATIONS | ARITHMETIC | INDEXING | LAYERS | LOGIC | RECURRENT | REDUCTIONS | SHAPES
"""Each supported operator's function, by its ONNX name."""
