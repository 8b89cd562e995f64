"""Write docs/reference.md from the code: python tests/reference.py"""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import mcg

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
_INTRODUCTION = """# Reference

These are the public names, which keep working in later releases. Any other may change. `help(name)`
gives each one's arguments, shapes and units.
"""


def packages():
    found = pkgutil.iter_modules(mcg.__path__)
    names = [f"mcg.{each.name}" for each in found if each.ispkg and each.name[0] != "_"]
    return [importlib.import_module(name) for name in ["mcg", *sorted(names)]]


def page():
    sections, homes = [_INTRODUCTION], {}
    for package in filter(lambda package: package.__all__, packages()):
        lines = [
            f"## {package.__name__}",
            "",
            _summary(package),
            "",
            "| Name | Purpose |",
            "|---|---|",
        ]
        for name in sorted(package.__all__, key=str.lower):
            value = getattr(package, name)
            if (home := homes.setdefault(id(value), package.__name__)) != package.__name__:
                lines.append(f"| `{name}` | The same as `{home}.{name}`. |")
            else:
                lines += [
                    f"| `{shown}` | {summary} |" for shown, summary in _entries(name, value, homes)
                ]
        sections.append("\n".join(lines) + "\n")
    return "\n".join(sections)


def _entries(name, value, homes):
    if not callable(value):
        yield name, f"`{value!r}`"
        return
    yield name + _signature(value), _summary(value)
    if inspect.isclass(value):
        shared = {}
        ours = [base for base in value.__mro__ if base.__module__.startswith("mcg.")]
        for member in dict.fromkeys(key for base in ours for key in vars(base)):
            found = getattr(value, member, None)
            is_listed = inspect.isroutine(found) or isinstance(found, property)
            if is_listed and member[0] != "_" and ":meta private:" not in inspect.getdoc(found):
                first = homes.setdefault(inspect.getattr_static(value, member), name)
                if first == name:
                    yield f"{name}.{member}{_signature(found)}", _summary(found)
                else:
                    shared.setdefault(first, []).append(f"`{member}`")
        for first, members in shared.items():
            yield f"{name}.*", f"{', '.join(members)}, as for `{first}`."


def _signature(value):
    if isinstance(value, property) or getattr(value, "_is_protocol", False):
        return ""
    if inspect.isclass(value) and (inspect.isabstract(value) or "Get one from" in value.__doc__):
        return ""  # Users cannot call its constructor.
    try:
        signature = inspect.signature(getattr(value, "py_func", value))
    except ValueError:  # An exception with no constructor of its own.
        return ""
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self" and each.name[0] != "_"
    ]
    text = str(inspect.Signature(parameters)).replace("'", '"')
    return re.sub(r"<[^>]*>", "...", text)


def _summary(value):
    return inspect.getdoc(value).splitlines()[0].replace("|", r"\|")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
