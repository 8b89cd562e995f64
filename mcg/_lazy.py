"""Lazy exports: names that are imported on first use, which keeps start-up quick."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from mcg._moved import MOVED


def lazy_exports(
    package: str, modules: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Build a package's `__getattr__` and `__dir__`, given the names that each module supplies.

    The package's moved names and its public subpackages load on first use too.
    """
    origins = {name: module for module, names in modules.items() for name in names}
    origins |= MOVED.get(package, {})

    def attribute(name: str) -> Any:
        if name in origins:
            return getattr(import_module(origins[name], package), name)
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute, lambda: sorted({*vars(sys.modules[package]), *origins})
