"""The names, arguments and flags that each release promised. Their lists are never rewritten."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
from typer.main import get_command

from mcg.cli import _application

pytestmark = pytest.mark.parametrize("release", ["d7c73fd", "bbf54e1"])


def stored(release, name):
    return json.loads((Path(__file__).parent / "golden" / f"stored-{release}" / name).read_bytes())


def test_each_public_name_takes_the_arguments_that_it_took(release):
    """A star marks a keyword-only argument. The others must keep their order too."""
    for name, arguments in stored(release, "names.json").items():
        package, _, member = name.partition(":")
        assert member.partition(".")[0] in pkgutil.resolve_name(package).__all__
        value = pkgutil.resolve_name(name)
        if arguments:
            taken = inspect.signature(getattr(value, "py_func", value)).parameters
            in_order = [key for key, it in taken.items() if it.kind is it.POSITIONAL_OR_KEYWORD]
            in_order = [key for key in in_order if key != "self"]
            positional = [key for key in arguments if key[0] != "*" and key in in_order]
            known = {key.lstrip("*") for key in arguments}
            assert known <= set(taken), name
            assert in_order[: len(positional)] == positional, name
            assert all(taken[key].kind.name != "KEYWORD_ONLY" for key in arguments if key[0] != "*")
            for key in taken.keys() - known - {"self"}:
                new = taken[key]
                assert new.default is not new.empty or new.kind.name.startswith("VAR_"), (name, key)


def test_each_command_takes_the_flags_that_it_took(release):
    for words, flags in stored(release, "flags.json").items():
        command = get_command(_application())
        for word in words.split():
            command = command.commands[word]
        taken = {flag for it in command.params for flag in (*it.opts, *it.secondary_opts)}
        assert {flag for flag in flags if flag[0] == "-"} <= taken, words
