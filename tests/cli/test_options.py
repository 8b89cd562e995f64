"""Each option has one name and one meaning."""

import re
import sys
import time

import pytest
from typer.main import get_command

import mcg
from mcg._utils import progress as _progress
from mcg.cli import _application


def commands(group=None, words=""):
    for name, command in (group or get_command(_application())).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield words + name, command


def test_no_option_has_a_second_long_name():
    for _, command in commands():
        assert all(sum(name.startswith("--") for name in it.opts) <= 1 for it in command.params)


def test_only_training_has_a_plain_temperature():
    names = {words: [each.opts[0] for each in command.params] for words, command in commands()}
    assert [words for words in names if "--temperature" in names[words]] == ["train"]


def test_help_begins_with_training_evaluation_and_sending(cli):
    listed = re.findall(r"^\W ([a-z-]+)  ", cli("--help")[1].decode(), re.MULTILINE)
    listed = [name for name in listed if not name.startswith("-")]
    assert listed[0] == "train"
    assert listed.index("eval") < listed.index("send") < listed.index("broadcast")


def test_every_long_command_takes_quiet():
    lacking = {words for words, it in commands() if not any("-q" in p.opts for p in it.params)}
    assert lacking == {"list", "signal", "stego keygen"}


@pytest.mark.parametrize("flags", [[], ["--quiet"]])
def test_quiet_hides_bars_and_clocks_on_a_terminal(cli, monkeypatch, flags):
    receive = mcg.receive

    def slowly(*arguments, **options):
        with _progress.activity("Waiting"):
            time.sleep(0.05)
        return receive(*arguments, **options)

    cli("send", "CodeGrid", "Hi", "-o", "run.npz")
    monkeypatch.setattr(mcg, "receive", slowly)
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True, raising=False)
    _, output, errors = cli("receive", "run.npz", *flags)
    assert output == b"Hi"
    assert ("Waiting" in errors, "Receiving" in errors) == (not flags, not flags)
