"""Fingerprints of a game and of a user's code, so that stored work never stands for other work.

A fingerprint has named parts, so that a refusal can say what changed. Code counts without its
comments, docstrings and layout. The libraries that it stands on do not count, so that an upgrade
blocks no resumption: a little random play notices if one changes the game.
"""

import ast
import functools
import importlib.util
import inspect
import re
import sys
import types
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from enum import Enum
from itertools import islice
from numbers import Number
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg.agents.wrappers import wrappers_of
from mcg.envs import GameSpec
from mcg.train._evaluation import random_steps

Fingerprint = dict[str, str | None]
"""A hash for each part. None is unknown, and matches anything."""

PROBE_STEPS = 100
"""A game or a policy is fingerprinted by this many steps of play."""

_FRAMEWORKS = {"mcg", "gymnasium", "ale_py", "numpy", "torch", "stable_baselines3", "sb3_contrib"}
_INSTALLED = {"site-packages", "dist-packages"}
_PLAIN = Number, str, bytes, bytearray, range, Enum, Path, re.Pattern  # Their `repr` says all.
_MAX_DEPTH = 20  # Of the objects that a user's code refers to.


def game_fingerprint(game: GameSpec, env: gym.Env | None = None) -> Fingerprint:
    """Hash a game's options, its own and its wrappers' code, and a little random play.

    `env` is a copy of the game to play in, if not `game.make_env()`.
    """
    with game.make_env() if env is None else nullcontext(env) as played:
        return _fingerprint_in(game, played)


def _fingerprint_in(game: GameSpec, env: gym.Env) -> Fingerprint:
    spec, layers = env.spec, [*wrappers_of(env), env.unwrapped]
    options = {"max_episode_steps": spec.max_episode_steps} | spec.kwargs if spec else {}
    makers = [getattr(game, "function", None), spec and spec.entry_point]
    if isinstance(makers[1], str):
        makers[1] = sys.modules.get(makers[1].partition(":")[0])
    classes = [each for each in map(type, layers) if _package_of(each) not in _FRAMEWORKS]
    parts: Fingerprint = {
        f"option {name}": fingerprint_of(_Walk().describe(value))
        for name, value in (options | game.options).items()
        if value is not None
    }
    parts |= code_fingerprint(*classes, *(it for it in makers if _is_users(it, is_given=True)))
    return parts | {"play": if_repeated([list(random_digests(env, 0)) for _ in range(2)])}


def code_fingerprint(*values: Any) -> Fingerprint:
    """Hash a user's functions, classes or objects, with the data and the modules that they use."""
    walk = _Walk({_package_of(value) for value in values} - _FRAMEWORKS)
    described = [walk.describe(value) for value in values]
    modules = {f"code in {name}": digest for name, digest in sorted(walk.modules.items())}
    return {**modules, "code": fingerprint_of(described)}


def changed_part(stored: Mapping[str, Any], present: Mapping[str, Any]) -> str | None:
    """Name the first part in which two fingerprints differ. An empty one matches anything."""
    for part in {**present, **stored} if stored and present else ():
        old, new = stored.get(part, ""), present.get(part, "")
        if old != new and None not in (old, new):
            return part
    return None


def check_unchanged(
    stored: Mapping[str, Any], present: Mapping[str, Any], subject: str, since: str, remedy: str
) -> None:
    """Refuse to build on work that another `subject`, such as "game Maze-v0", gave."""
    if part := changed_part(stored, present):
        raise McgError(f"the {subject} has changed since {since}, in its {part}; {remedy}")


def if_repeated(trials: list[Any]) -> str | None:
    """Hash the result of two equal trials. What ignores its seed can prove nothing by playing."""
    return fingerprint_of(trials[0]) if trials[0] == trials[1] else None


def random_digests(env: gym.Env, seed: int) -> Iterator[Any]:
    """Take some random steps, and yield a digest of what each shows."""
    yield rounded(env.reset(seed=seed)[0])
    for step in islice(random_steps(env, seed), PROBE_STEPS):
        yield rounded((step.next_observation, step.reward, step.episode_end))


def rounded(value: Any) -> Any:
    """Hash numbers without their last digits, in which two machines' physics may differ."""
    if isinstance(value, dict | tuple):
        return [rounded(part) for part in (value.values() if isinstance(value, dict) else value)]
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = array.astype(np.float64).round(3) + 0.0
    return fingerprint_of(array.tobytes()) if array.dtype.kind in "biufU" else None


class _Walk:
    """Describes objects in JSON that is the same in a later process.

    A module counts as a whole, with those of the user's that it imports. A script or a notebook
    also holds the call that starts the run, so there only what is referred to counts.

    Attributes:
        modules: A hash of each module that was met, by name.
    """

    def __init__(self, packages: set[str] | None = None) -> None:
        self.modules: dict[str, str] = {}
        self._packages = packages or set()  # These are the user's, even if they are installed.
        self._seen: dict[int, list[Any]] = {}  # Each object, and its hash once that is known.

    def describe(self, value: Any, depth: int = 0) -> Any:
        """Describe a value. A user's function counts with the data that it refers to."""
        if value is None or isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return fingerprint_of(str(value.dtype), value.shape, value.tobytes())
        if depth > _MAX_DEPTH:
            return None
        inner = functools.partial(self.describe, depth=depth + 1)
        if isinstance(value, set | frozenset):
            return sorted(map(inner, value), key=str)
        if isinstance(value, tuple):
            return list(map(inner, value))
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        # Keeping it keeps its id from being used again.
        entry = self._seen[id(value)] = [value, None]
        described = self._describe_new(value, inner)
        entry[1] = fingerprint_of(described)
        return described

    def _describe_new(self, value: Any, inner: Callable[[Any], Any]) -> Any:
        if isinstance(value, list | deque):
            return list(map(inner, value))
        if isinstance(value, dict | types.MappingProxyType):
            return list(map(inner, list(value.items())))
        if isinstance(value, functools.partial):
            return [inner(value.func), inner(value.args), inner(value.keywords)]
        if isinstance(value, types.MethodType):
            return [inner(value.__func__), inner(value.__self__)]
        if isinstance(value, staticmethod | classmethod | property):
            return inner(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, types.CodeType):
            constants = [it for it in value.co_consts if it is not None]
            return [value.co_code.hex(), value.co_names, *map(inner, constants)]
        if isinstance(value, types.ModuleType):
            self._add_module(value.__name__, _file_of(value.__name__))
            return value.__name__
        if inspect.isfunction(value) or inspect.isclass(value):
            return [value.__qualname__, inner(self._contents(value))]
        return [inner(type(value)), inner(self._state(value))]

    def _contents(self, value: Any) -> Any:
        """Return what a function or a class is made of, as far as no module's hash covers that."""
        file = _file_of(value.__module__)
        self._add_module(value.__module__, file)
        if not self._owns(value):
            return None
        if inspect.isclass(value):
            members = {} if file else vars(value)
            return value.__bases__, {
                name: member
                for name, member in members.items()
                if callable(member) or not name.startswith(("__", "_abc_"))
            }
        names = [name for name in _names_in(value.__code__) if name in value.__globals__]
        used = [value.__globals__[name] for name in names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # A variable may not have been assigned yet.
                used.append(cell.cell_contents)
        constants = tuple(None if it == value.__doc__ else it for it in value.__code__.co_consts)
        code = value.__code__.replace(co_consts=constants)
        return code, value.__defaults__, value.__kwdefaults__, used

    def _state(self, value: Any) -> Any:
        """Return an object's attributes if it is the user's or a record, or else any weights."""
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            return value.detach().cpu().double().numpy()
        attributes = getattr(value, "__dict__", {})
        if torch and isinstance(network := attributes.get("policy", value), torch.nn.Module):
            return dict(network.state_dict())
        if self._owns(type(value)) or isinstance(value, types.SimpleNamespace | Namespace):
            slots = inspect.getmembers_static(type(value), inspect.ismemberdescriptor)
            return attributes | {
                name: getattr(value, name, None) for name, _ in slots if name[:2] != "__"
            }
        return attributes.get("__wrapped__")

    def _owns(self, value: Any) -> bool:
        return _is_users(value, _package_of(value) in self._packages)

    def _add_module(self, name: str, file: Path | None) -> None:
        if file and name not in self.modules and _is_own(name, file, self._packages):
            tree = _without_docstrings(file)
            self.modules[name] = fingerprint_of(ast.unparse(tree))
            package = name if file.stem == "__init__" else name.rpartition(".")[0]
            for imported in _imports(tree, package):
                self._add_module(imported, _file_of(imported))


def _module_of(value: Any) -> str:
    value = value.func if isinstance(value, functools.partial) else value
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return name or type(value).__module__


def _package_of(value: Any) -> str:
    return _module_of(value).partition(".")[0]


def _is_users(value: Any, is_given: bool) -> bool:
    """Say whether something is the user's code. What they give is theirs even if installed."""
    name = _module_of(value)
    return _is_own(name, _file_of(name), {_package_of(value)} if is_given else set())


def _is_own(module: str, file: Path | None, packages: set[str]) -> bool:
    package = module.partition(".")[0]
    if package in _FRAMEWORKS or package in sys.stdlib_module_names:
        return False
    place = file or Path(getattr(sys.modules.get(package), "__file__", None) or "")
    return package in packages or not _INSTALLED & set(place.parts)


def _file_of(module: str | None) -> Path | None:
    """Find a module's source without importing anything. A script or a notebook is no module."""
    package, *inside = (module or "__main__").split(".")
    try:
        spec = None if package == "__main__" else importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    stems = [Path(folder, *inside) for folder in spec.submodule_search_locations or ()]
    files = [it for stem in stems for it in (stem / "__init__.py", stem.with_suffix(".py"))]
    files = files if inside else [Path(spec.origin or "")]
    return next((file for file in files if file.suffix == ".py" and file.is_file()), None)


def _without_docstrings(file: Path) -> ast.Module:
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # It is imported only on a path that is not taken.
        return ast.parse("")
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [
                each
                for each in body
                if not (isinstance(each, ast.Expr) and isinstance(each.value, ast.Constant))
            ]
    return tree


def _imports(tree: ast.Module, package: str) -> Iterator[str]:
    """Yield the name of whatever a module imports, anywhere in it, that may be a module."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                name = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (name, *(f"{name}.{alias.name}" for alias in node.names))


def _names_in(code: types.CodeType) -> list[str]:
    nested = (it for it in code.co_consts if isinstance(it, types.CodeType))
    return [*code.co_names, *(name for each in nested for name in _names_in(each))]
