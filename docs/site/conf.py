"""Sphinx's settings. The site is the repository's own Markdown, so that both read alike."""

import importlib
import inspect
import pkgutil
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import mcg

project = "mcg"
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/**.md",
    "docs/*.ipynb",
    "*/README.md",
    "*/*/README.md",
]
exclude_patterns = [".*", "build", "mcg", "tests"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = "mcg"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the tutorial, and the site shows its stored outputs.

default_role = "literal"  # Docstrings put code in single backticks.
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
# Members that come from these classes are other libraries' to document.
_BASES = "object, tuple, BaseException, Env, Wrapper, OffPolicyAlgorithm, BaseAlgorithm, DQN"
autodoc_default_options = {"members": True, "inherited-members": _BASES}


def _navigation(readme: str) -> str:
    """Make the sidebar from the README's lists of pages, each under its heading."""
    trees = []
    for part in readme.partition("## Documentation")[2].split("### ")[1:]:
        pages = re.findall(r"^\| \[.*?\]\(((?:docs/|CHANGELOG).*?)\)", part, re.MULTILINE)
        trees.append([":hidden:", f":caption: {part.splitlines()[0]}", *pages])
    return "".join("\n```{toctree}\n" + "\n".join(lines) + "\n```\n" for lines in trees)


def _reference() -> str:
    """Document each package's `__all__`. A name that two packages export stands under the first."""
    found = sorted(it.name for it in pkgutil.iter_modules(mcg.__path__) if it.ispkg)
    text, seen = "", list[Any]()
    for name in ["mcg", *(f"mcg.{it}" for it in found if it[0] != "_")]:
        package, directives = importlib.import_module(name), []
        for member in sorted(package.__all__, key=str.lower):
            if (value := getattr(package, member)) not in seen:
                seen.append(value)
                kind = "class" if inspect.isclass(value) else "function"
                directives.append(f".. auto{kind if callable(value) else 'data'}:: {member}\n")
        if directives:
            body = "\n".join([f".. currentmodule:: {name}\n", *directives])
            text += f"\n## {name}\n\n{package.__doc__}\n\n```{{eval-rst}}\n{body}```\n"
    return text


def _extend(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += _navigation(source[0])
    elif page == "docs/reference":
        source[0] += _reference()
    elif page.endswith("/README"):  # A card is reached by its links.
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def _hide_constructor(app: Sphinx, kind: str, name: str, value: Any, *_: Any) -> Any:
    """Leave out the arguments of a class that users do not make themselves."""
    if kind == "class" and (inspect.isabstract(value) or "Get one from" in value.__doc__):
        return "", None
    return None


def _write_index(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Connect the functions above."""
    app.connect("source-read", _extend)
    app.connect("autodoc-process-signature", _hide_constructor)
    app.connect("build-finished", _write_index)
