"""ONNX policies as agents. They run in a portable graph, so ONNX Runtime is not needed.

`_file` reads the model, and `_inputs` gives each input one of the `_roles`. `_tracing` then runs
its nodes through `operators`, which is where an operator is added. `_outputs` finds the policy
among the results, as one of the `_kinds`, and `_agent` puts these together.
"""

from mcg.importing.onnx._agent import OnnxPolicy

__all__: list[str] = []
