"""No output destroys a key, an input or another output, and each has one writer."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

import mcg
from mcg._utils.files import atomic_folder, data_folder, sole_writer
from mcg.cli import _GROUPS, _stego
from mcg.cli._options import Writes
from mcg.stego import Key

# Each output of each command, as {}.
FILES = [
    "send CodeGrid Hi -o {}",
    "send CodeGrid Hi -o new --video {}",
    "receive run.npz -o {}",
    "demo --video {}",
    "eval CodeGrid --plot {}",
    "eval CodeGrid --journal {}",
    "tradeoff CodeGrid --min-return 0 -o new --plot {}",
    "broadcast CodeCart Hi -o {}",
    "watch CodeCart log.csv -o {}",
    "signal Hi --dimensions 1 --steps 9 -o {}",
    "stego keygen -o {}",
    "stego hide Hi -o {}",
    "stego reveal cover.txt -o {}",
]
REPLACED_FOLDERS = [
    "train CodeGrid -o {}",
    "import CartPole-v1 model.zip -o {}",
    "train-prior text.txt -o {}",
    "train-watcher CodeCart --view states -o {}",
]
FOLDERS = [*REPLACED_FOLDERS, "tradeoff CodeGrid --min-return 0 -o {}"]


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def harmless(refused):
    """Run a command that must be refused and change nothing."""

    def run(command):
        before = contents()
        line = refused(*command.split())
        assert contents() == before
        return line

    return run


def test_every_output_is_marked():
    functions = [function for group in _GROUPS.values() for function in group.values()]
    for function in (*functions, _stego.keygen, _stego.hide, _stego.reveal):
        for name, hint in get_type_hints(function, include_extras=True).items():
            if name in ("output", "video", "plot", "journal", "per_game", "tensorboard_log"):
                assert any(isinstance(mark, Writes) for mark in get_args(hint)), (function, name)


@pytest.mark.parametrize("command", FILES)
def test_no_command_writes_over_a_key(harmless, command):
    Key.generate().save("key")
    Path("link").symlink_to("key")
    Path("wide").write_text(Path("key").read_text(), "utf-16")
    for name in ("key", "link", "wide"):
        assert "is a key" in harmless(command.format(name))


@pytest.mark.parametrize("command", REPLACED_FOLDERS)
def test_a_folder_with_a_key_is_not_replaced(harmless, command):
    Path("out/private").mkdir(parents=True)
    Key.generate().save("out/private/key")
    assert "is a key" in harmless(command.format("out --overwrite"))


def test_pythons_writers_spare_a_key(cli):
    Key.generate().save("key")
    before = contents()
    trajectory = mcg.load("CodeGrid").send("Hi")
    for name, cause in ("key", "is a key"), ("-", "standard output"):
        with pytest.raises(mcg.McgError, match=cause):
            trajectory.save(name)
    with pytest.raises(mcg.McgError, match="is a key"), atomic_folder(".") as folder:
        (folder / "key").write_text("weights")
    assert contents() == before


@pytest.fixture
def project(cli):
    shutil.copytree(data_folder("agents") / "CodeCart", "agent")
    shutil.copytree(data_folder("priors") / "english", "prior")
    Path("game.toml").write_text('environment = "CartPole-v1"\nagent = "agent"\n')
    Path("own_helper.py").write_text("HALF = 0.5\n")
    Path("own.py").write_text("from own_helper import HALF\nact = lambda _: [HALF, HALF]\n")
    Path("letter").write_text("Hi")
    Path("soft").symlink_to("letter")
    Path("hard").hardlink_to("letter")
    yield
    sys.modules.pop("own_helper", None)
    sys.modules.pop("own", None)


@pytest.mark.parametrize(
    "command",
    [
        "send CodeCart --file letter -o soft",
        "send CodeCart --file soft -o hard",
        "send game.toml Hi -o game.toml",
        "send game.toml Hi -o agent/weights.safetensors",
        "send CodeCart Hi --agent agent -o agent/README.md",
        "send CodeCart Hi --agent own.py:act -o own.py",
        "send CodeCart Hi --agent own:act -o own.py",
        "send CodeCart Hi --agent own.py:act -o own_helper.py",
        "send CodeCart Hi --prior prior:int8 -o prior/model.safetensors",
        "stego hide Hi --model prior -o prior/tokenizer.json",
        "watch CodeCart agent -o agent/agent.json",
        "train-prior prior/config.json -o prior --overwrite",
    ],
)
def test_no_command_writes_over_what_it_reads(project, harmless, monkeypatch, command):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert "one of the command's inputs" in harmless(command)


def test_what_a_header_names_is_spared_and_an_earlier_output_is_not(project, cli, harmless):
    for _ in range(2):
        assert cli("send", "game.toml", "Hi", "--prior", "prior", "-o", "agent/run.npz")[0] == 0
    for name in ("agent/run.npz", "agent/agent.json", "prior/tokenizer.json"):
        assert "one of the command's inputs" in harmless(f"receive agent/run.npz -o {name}")


def test_redirected_standard_input_is_spared(project, harmless, monkeypatch):
    with Path("letter").open() as letter:
        monkeypatch.setattr(sys, "stdin", letter)
        assert "(standard input)" in harmless("stego hide -o hard")


def test_two_outputs_are_not_one_file(project, harmless):
    for outputs in ("soft --video hard", "new.gif --video agent/../new.gif"):
        assert "another of the command's outputs" in harmless(f"send CodeCart Hi -o {outputs}")


def test_a_journal_is_read_back(cli):
    command = "eval CodeGrid --prior bytes --tokens 1 --trials 1 --journal new/games"
    first = cli(*command.split())
    assert first[0] == 0
    assert cli(*command.split())[:2] == first[:2]


@pytest.mark.parametrize("command", FILES + FOLDERS)
def test_no_file_is_named_dash(cli, command):
    cli(*command.format("-").split())
    assert not list(Path().iterdir())


def test_dash_is_standard_output_for_a_message(cli):
    cli("send", "CodeGrid", "Hi", "-o", "run.npz")
    assert cli("receive", "run.npz", "-o", "-")[:2] == (0, b"Hi")


def test_a_path_that_cannot_exist(harmless):
    Path("loop").symlink_to("loop")
    assert "cannot write loop" in harmless("send CodeGrid Hi -o loop")
    assert "too long" in harmless("send CodeGrid Hi -o " + "x" * 300)


def test_a_full_folder_is_refused_before_the_slow_imports(tmp_path):
    (tmp_path / "notes").touch()
    commands = [command.format(tmp_path).split() for command in REPLACED_FOLDERS]
    script = (
        f"import sys, mcg.cli; assert all(map(mcg.cli.main, {commands}));"
        "assert not {'torch', 'numba', 'scipy'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert result.stderr.count(b"pass --overwrite") == len(commands)


def test_a_wrong_game_or_setting_is_refused_before_pytorch_loads(tmp_path):
    starts = ["train", "tradeoff --min-return 1"]
    mistakes = ["CartPol-v1", "CodeCart --steps -1", "CodeCart --algo x", "CodeCart --set gamma=2"]
    commands = [f"{start} {mistake} -o out".split() for start in starts for mistake in mistakes]
    script = (
        f"import sys, mcg.cli; assert all(map(mcg.cli.main, {commands}));"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_an_output_has_one_writer_until_that_ends(cli, harmless, ending):
    Path("slow.py").write_text("import time\nprint(flush=True)\ntime.sleep(60)")
    arguments = "send", "CodeCart", "Hi", "-o", "out", "--coupler", "slow.py:never"
    command = [sys.executable, "-m", "mcg", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as first:
        try:
            first.stderr.readline()  # What a plugin prints goes there.
            for second in FILES + FOLDERS:
                assert "another run is writing" in harmless(second.format("out"))
        finally:
            first.send_signal(ending)
    if ending == signal.SIGTERM:
        assert os.listdir() == ["slow.py"]  # noqa: PTH208
    assert cli("stego", "keygen", "-o", "out")[0] == 0
    assert set(Path().iterdir()) == {Path("slow.py"), Path("out")}


def test_a_thread_may_take_its_own_lock_again_and_another_may_not(tmp_path):
    def take():
        with sole_writer(tmp_path / "out"):
            pass

    with ThreadPoolExecutor(1) as other:
        with sole_writer(tmp_path / "out"):
            take()
            assert "another run" in str(other.submit(take).exception())
        other.submit(take).result()
    assert not list(tmp_path.iterdir())
