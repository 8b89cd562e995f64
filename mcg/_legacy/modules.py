"""Modules that have moved, under the names that stored pickles give them.

A saved `SoftPPO` model pickles the classes of its networks, and one that was trained inside
`ActionMask` that of its observation space. Gymnasium specs name our wrappers too, but with no
arguments, so Gymnasium never imports those.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "mcg.envs._vector_entry_point": "mcg._legacy.specs",
    "mcg.train.algorithms": "mcg.train",
    "mcg.train.algorithms._actor_critic": "mcg.train._actor_critic",
    "mcg.train.algorithms._images": "mcg.train._images",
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
