"""Markov coding games: messages carried by the actions of an agent that still plays well.

Importing the package registers its Gymnasium ids. All else loads on first use.
"""

import lazy_loader

from mcg._legacy import modules as _old_modules  # Pickles that releases stored name them.
from mcg._utils.plugins import MODEL_READERS
from mcg.envs import register

__all__ = [
    "Game",
    "Guess",
    "McgError",
    "Trajectory",
    "UndeliveredError",
    "broadcast",
    "import_agent",
    "load",
    "load_agent",
    "receive",
    "register",
    "watch",
]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

MODEL_READERS[".onnx"] = "mcg.importing.onnx:OnnxPolicy"
