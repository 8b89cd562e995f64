"""Other libraries' models as agents: ONNX files, and turning a model into an agent's folder."""

import lazy_loader

__all__ = ["import_agent"]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
