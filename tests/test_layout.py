"""The rules of the layout that the linters do not hold."""

import ast
import importlib
import pkgutil
import re
from pathlib import Path
from types import ModuleType

import pytest

import mcg

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted(
    path for name in ("eval", "train", "examples") for path in ROOT.glob(f"{name}/**/*.py")
)
PACKAGES = [f"mcg.{it.name}" for it in pkgutil.iter_modules(mcg.__path__) if it.ispkg]


@pytest.mark.parametrize("package_name", ["mcg", *PACKAGES])
def test_every_export_loads(package_name):
    package = importlib.import_module(package_name)
    names = {*dir(package), *getattr(package, "__all__", ())}
    assert [name for name in names if not hasattr(package, name)] == []


def dotted_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def unpromised(source):
    for dotted in dotted_names(ast.parse(source)):
        if re.fullmatch(r"mcg(\.\w+)+", dotted):
            owner = importlib.import_module("mcg")
            for name in dotted.split(".")[1:]:
                value = getattr(owner, name)
                if name[0] == "_" or not (isinstance(value, ModuleType) or name in owner.__all__):
                    yield dotted
                if name[0] == "_" or not isinstance(owner := value, ModuleType):
                    break


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_scripts_use_promised_names_only(script):
    assert list(unpromised(script.read_text("utf-8"))) == []


def test_a_name_that_only_other_packages_import_is_not_promised():
    source = "import mcg.coupling._couplers; from mcg.coupling import ARIMEC, END; mcg.envs.rollout"
    assert len(list(unpromised(source))) == 3


def test_the_index_of_eval_names_every_script():
    index = (ROOT / "eval" / "README.md").read_text("utf-8")
    assert set(re.findall(r"^\| `([\w/]+\.py)`", index, re.MULTILINE)) == {
        path.relative_to(ROOT / "eval").as_posix() for path in ROOT.glob("eval/**/[!_]*.py")
    }
