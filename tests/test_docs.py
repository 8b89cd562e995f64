"""The examples, and every block of code in the README and the docs, run as written.

A comment after a `print` or a command is what that line must print. A block that takes too
long, or needs other people's files, follows a comment `<!-- Not run: the reason. -->`. It
must still parse.
"""

import io
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from typer.main import get_command

import mcg
from mcg.cli import _application

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^(<!-- Not run: .*-->\n)?```(python|sh)\n((?s:.*?))^```$", re.MULTILINE)
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted((ROOT / "docs").rglob("*.md")),
    ROOT / "eval" / "README.md",
]
FINDINGS = {
    "causal_inference.py": "X causes Y.",
    "certify.py": "1.766",
    "learn_to_signal.py": "That beats chance.",
    "own_coupler.py": "one-by-one at 40 tokens: error rate 0.0",
    "partition_set.py": "The number is 437.",
    "read_states.py": "Meet me at noon.",
    "train_on_a_vector.py": "It has learnt to signal.",
}


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert FINDINGS[name] in capsys.readouterr().out


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "video.md"))
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_page(page, cli, tmp_path, monkeypatch):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    names = {"__name__": "__main__"}
    for is_skipped, language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            compile(code, page.name, "exec") if is_skipped else run_python(code, names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                parse_command(line) if is_skipped else run_command(line, cli, monkeypatch)


def run_tutorial(tmp_path, monkeypatch, **changes):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_bytes())["cells"]
    settings, *others = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec(settings, names := {})
    names |= changes
    for code in others:
        exec(code, names)
    assert mcg.receive(names["trajectory"], agent=names["agent"]).message == "Meet me at noon."
    assert (len(names["rows"]), names["info"]["correct"]) == (21, True)
    return names


@pytest.mark.filterwarnings("ignore:The agent missed its goal")
@pytest.mark.slow
def test_the_tutorial_with_less_training(tmp_path, monkeypatch):
    train, short = mcg.train.train, {"algo": "soft-ppo", "temperature": 1.0, "steps": 64}
    monkeypatch.setattr(mcg.train, "train", lambda game, output, **_: train(game, output, **short))
    run_tutorial(tmp_path, monkeypatch, GAMES=1)


@pytest.mark.slow
def test_the_tutorial_as_written(tmp_path, monkeypatch):
    agent, env = run_tutorial(tmp_path, monkeypatch)["agent"], gym.make("Acrobot-v1")
    episodes = [mcg.train.play(agent, env, seed) for seed in range(100)]
    assert sum(episode.total_reward for episode in episodes) / 100 > -115
    assert sum(episode.bits for episode in episodes) / 100 > 90


def run_python(code, names):
    printed = {}

    def note(*values):
        printed[sys._getframe(1).f_lineno] = " ".join(map(str, values))

    names["print"] = note
    exec(code, names)
    for number, line in enumerate(code.splitlines(), 1):
        if expected := re.fullmatch(r" *print\(.*\)  # (.*)", line):
            assert printed.get(number) == expected[1], line


def run_command(line, cli, monkeypatch):
    """Commands of ours run in this process, which saves their start-up."""
    command, _, expected = line.partition("  # ")
    feeder, _, command = command.rpartition(" | ")
    if not command.startswith("mcg "):
        subprocess.run(line, shell=True, check=True)
        return
    given = subprocess.check_output(feeder, shell=True) if feeder else b""
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
    status, output, errors = cli(*shlex.split(command)[1:])
    assert status == 0, errors
    assert not expected or output.decode().strip() == expected, line


def parse_command(line):
    words, command = (
        shlex.split(line.rpartition(" | ")[2], comments=True),
        get_command(_application()),
    )
    if words[:1] == ["mcg"]:
        words = words[1:]
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context("mcg", words)


def test_a_wrong_claim_in_a_page_fails(cli, monkeypatch):
    with pytest.raises(AssertionError):
        run_python("print(1)  # 2\nprint(2)  # 1", {})
    with pytest.raises(AssertionError):
        run_command("mcg --version  # mcg 0", cli, monkeypatch)
    with pytest.raises(Exception, match="No such option"):
        parse_command("mcg receive run.npz --colour red")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
