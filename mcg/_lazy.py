"""Package attributes that are imported on first use, which keeps start-up quick."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def lazy_attributes(package: str, names: dict[str, list[str]]) -> Callable[[str], Any]:
    """Build a package's `__getattr__` from the names in each of its modules.

    Public subpackages load on first use too.
    """
    modules = {name: module for module, listed in names.items() for name in listed}

    def attribute(name: str) -> Any:
        if name in modules:
            return getattr(import_module(f"{package}.{modules[name]}"), name)
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute
