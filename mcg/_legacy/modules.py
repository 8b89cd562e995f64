"""Modules that have moved, under the names that stored pickles give them.

A model that was trained inside `ActionMask` pickles the class of its observation space. Gymnasium
specs name our wrappers too, but with no arguments, so Gymnasium never imports those.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "mcg.envs._vector_entry_point": "mcg._legacy.specs",
    "mcg.wrappers": "mcg.agents.wrappers",
    "mcg.wrappers._action_mask": "mcg.agents.wrappers._builtin",
}


class _MovedModules:
    """Finds and loads an old name, as a module that looks each attribute up in the new one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = importlib.import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(moved, name)


sys.meta_path.append(_MovedModules())
