"""ONNX policies as agents. They run in a portable graph, so ONNX Runtime is not needed."""

from mcg.adapters.onnx._agent import OnnxPolicy

__all__: list[str] = []
