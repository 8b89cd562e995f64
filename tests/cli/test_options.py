"""Each option has one name and one meaning, and old names still work."""

import re
import sys
import time

import pytest
from typer.main import get_command

import mcg
from mcg._utils import progress as _progress
from mcg.cli import _application

RENAMED = [
    ("send", "--temperature", "--agent-temperature"),
    ("send", "--prompt", "--prior-prompt"),
    ("send", "--top-k", "--prior-top-k"),
    ("receive", "--temperature", "--agent-temperature"),
    ("eval", "--games", "--trials"),
    ("eval", "--watch", "--view"),
    ("train-watcher", "--noise", "--observation-noise"),
    ("stego hide", "--temperature", "--cover-temperature"),
]


def commands(group=None, words=""):
    for name, command in (group or get_command(_application())).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield words + name, command


def flags_in_help(cli, words, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 200)
    return set(re.findall(r"--[\w-]+", cli(*words.split(), "--help")[1].decode()))


@pytest.mark.parametrize(("words", "old", "new"), RENAMED)
def test_an_old_name_is_a_hidden_alias(words, old, new, cli, monkeypatch):
    assert [new, old] in [parameter.opts for parameter in dict(commands())[words].params]
    assert flags_in_help(cli, words, monkeypatch) & {old, new} == {new}


def test_old_and_new_names_send_the_same(cli):
    send = "send", "CodeGrid", "Hi", "--seed", 0
    cli(*send, "-o", "old.npz", "--prompt", "Well.", "--top-k", 7)
    cli(*send, "-o", "new.npz", "--prior-prompt", "Well.", "--prior-top-k", 7)
    old, new = (mcg.Trajectory.load(name).header["prior"] for name in ("old.npz", "new.npz"))
    assert old == new
    assert (new["prompt"], new["top_k"]) == ("Well.", 7)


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
