import io
import os
import resource
import signal
import socket
import subprocess
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pytest
from PIL import Image

from mcg import McgError
from mcg._utils.files import atomic_file, atomic_folder
from mcg.cli import main
from mcg.cli._streams import matching

SENTENCE = "Meet me at noon, and bring the 2 letters."
OTHER_MACHINE = {
    "OMP_NUM_THREADS": "1",
    "ATEN_CPU_CAPABILITY": "default",
    "MKL_CBWR": "COMPATIBLE",
    "NUMBA_CPU_NAME": "generic",
}


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, env=os.environ | environment, check=False)


def test_a_new_process_with_other_vector_instructions_receives(cli):
    status, output, report = cli("send", "CodeCart", SENTENCE, "-o", "run.npz", "--seed", 0)
    assert (status, output) == (0, b"")
    assert "return 500," in report
    result = python("-m", "mcg", "receive", "run.npz", **OTHER_MACHINE)
    assert (result.returncode, result.stdout, result.stderr) == (0, SENTENCE.encode(), b"")


def test_a_notebooks_matplotlib_backend_is_ignored(tmp_path):
    arguments = "eval", "CodeGrid", "--prior", "bytes", "--tokens", 1, "--trials", 1, "--plot"
    result = python("-m", "mcg", *arguments, tmp_path / "a.png", MPLBACKEND="not_installed")
    assert result.returncode == 0, result.stderr
    assert Image.open(tmp_path / "a.png").format == "PNG"


def test_a_command_that_has_drawn_a_game_can_be_terminated(monkeypatch):
    monkeypatch.delenv("SDL_NO_SIGNAL_HANDLERS", raising=False)
    script = (
        "import signal, gymnasium, mcg.cli; mcg.cli.main(['--version']);"
        "env = gymnasium.make('CartPole-v1', render_mode='rgb_array'); env.reset(); env.render();"
        "signal.raise_signal(signal.SIGTERM)"
    )
    assert python("-c", script).returncode == -signal.SIGTERM


def test_the_default_path_loads_neither_torch_nor_transformers(tmp_path):
    script = (
        "import sys, mcg.cli; mcg.cli.main(['--help']); assert 'numba' not in sys.modules;"
        "mcg.receive(mcg.load('CodeCart').send('Hello', seed=0));"
        "assert not {'torch', 'transformers'} & set(sys.modules)"
    )
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
    assert b"receive" in result.stdout


def test_files_and_standard_input_come_back_whole(cli, monkeypatch):
    Image.new("RGB", (4, 4), "red").save("picture.png")
    cli("send", "CodeCart", "--file", "picture.png", "-o", "run.npz", "--seed", 0)
    assert cli("receive", "run.npz", "-o", "copy.png")[:2] == (0, b"")
    assert Path("copy.png").read_bytes() == Path("picture.png").read_bytes()
    for source in (["--file", "-"], []):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"one\r\n\xff")))
        cli("send", "CodeGrid", *source, "-o", "run.npz", "--seed", 0)
        assert cli("receive", "run.npz")[1] == b"one\r\n\xff"


@pytest.mark.parametrize("text", ["", "caf\udce9"])
def test_an_empty_or_undecodable_argument(cli, text):
    cli("send", "CodeGrid", text, "-o", "run.npz", "--seed", 0)
    assert cli("receive", "run.npz")[:2] == (0, os.fsencode(text))


def test_the_header_carries_the_priors_settings(cli):
    settings = "--prior-prompt", "He said:", "--prior-top-k", 0, "--prior-temperature", 0.8
    cli("send", "CodeCart", SENTENCE, "-o", "run.npz", "--seed", 0, *settings)
    assert cli("receive", "run.npz")[1] == SENTENCE.encode()


def test_demo_takes_an_agent(cli):
    status, output, _ = cli("demo", "Hi.", "--game", "CartPole-v1", "--agent", "CodeCart-cool")
    assert (status, b"Received 'Hi.'" in output) == (0, True)


def test_demo_and_list(cli):
    status, output, _ = cli("demo", "Hello there.", "--game", "CodeGrid", "--video", "demo.gif")
    assert status == 0
    assert b"verified  'Hello there.'" in output
    assert b"bits used of" in output
    with Image.open("demo.gif") as video:
        assert video.n_frames > 20
    assert all(name in cli("list")[1] for name in (b"CodePong", b"english", b"interval"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("send CodeCar hi -o x", "did you mean 'CodeCart'"),
        ("send Acrobot-v1 hi -o x", "mcg train Acrobot-v1"),
        ("send Acrobot-v1 hi -o x --agent CodeCart", "does not fit"),
        ("send CodeCart hi -o x --agent missing", "agent 'missing' does not exist"),
        ("send CodeCart hi -o x --prior ./missing", "prior './missing' does not exist"),
        ("send CodeCart hi -o x --coupler best", "unknown coupler 'best'"),
        ("send CodeCart hi -o x --seed -1", "seed must be"),
        ("send CodeCart hi -o x --noise 2", "noise must be"),
        ("send CodeCart hi -o x --file y", "not both"),
        ("send CodeCart -o x --file y", "cannot read y"),
        ("send CodeCart -o x --file /dev/zero", "over the limit"),
        ("send CodeCart hi -o missing/x", "cannot write missing/x"),
        ("send CodeCart hi -o .", "it is a folder"),
        ("send CodeCart hi -o x --video missing/x.gif", "cannot write missing/x.gif"),
        ("send CodeCart hi -o x --video x", "another of the command's outputs"),
        ("send CodeCart hi -o x --video x.avi", "must end in .gif or .mp4"),
        ("send CodeCart hi", "--output"),
        ("receive missing.npz", "cannot read missing.npz"),
        ("receive /dev/null", "not an .npz file"),
        ("eval CodeCart --tokens ten", "--tokens takes numbers"),
        ("eval CodeCart --agent ,", "--agent takes values"),
        ("eval CodeCart --trials 0", "at least 1"),
        ("eval CodeCart --coupler interval --noise 0.1", "cannot update under noise"),
        ("eval CodeCart --plot x.doc", "cannot draw"),
        ("sned", "No such command"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(refused, arguments, cause):
    assert cause in refused(*arguments.split())
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "arguments", ["receive huge.npz", "send CodeCart --file /dev/zero -o x", "send CodeCart -o x"]
)
def test_oversized_input_is_refused_under_a_cap_on_memory_and_time(tmp_path, arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("observations.npy", b"")
        archive.infolist()[0].file_size = 2**30 + 1
    command = [sys.executable, "-m", "mcg", *arguments.split()]
    with Path("/dev/zero").open("rb") as endless:
        options = {"stdin": endless, "cwd": tmp_path, "preexec_fn": cap}
        result = subprocess.run(command, capture_output=True, check=False, **options)
    assert result.returncode == 1
    assert b"the limit of" in result.stderr


def test_a_hub_that_cannot_be_reached(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{closed.getsockname()[1]}", "HF_HUB_OFFLINE": "0"}
        arguments = "send", "CodeCart", "hi", "-o", tmp_path / "x", "--prior", "gpt2"
        result = python("-m", "mcg", *arguments, HF_HOME=str(tmp_path), **hub)
    assert result.returncode == 1
    assert result.stderr.count(b"\n") == 1
    assert b"check the connection" in result.stderr


def test_a_missing_extra_is_named(refused, monkeypatch):
    Path("model.gguf").write_bytes(b"GGUF")
    monkeypatch.setitem(sys.modules, "gguf", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[gguf]" in refused("send", "CodeCart", "hi", "-o", "x", "--prior", "model.gguf")
    assert "[dask]" in refused("eval", "CodeCart", "--scheduler", "127.0.0.1:1")


GAME_FILE = '# Café rules\nenvironment = "CartPole-v1"\n\nagent = "CodeCart"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_game_file_as_editors_save_it(cli, encoding):
    Path("game.toml").write_bytes(GAME_FILE.replace("\n", "\r\n").encode(encoding))
    assert "return 500," in cli("send", "game.toml", "hi", "-o", "run.npz", "--seed", 0)[2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GAME_FILE.encode("cp1252"), "line 1: byte 0xe9"),
        (GAME_FILE.replace("agent", "agnet").encode(), "'agnet' (did you mean 'agent'?)"),
        (GAME_FILE.encode() + b"[options]\ngravty = 3", "gravty"),
        (b"", "'environment' is missing"),
        (b"environment = CartPole", "not valid TOML"),
    ],
)
def test_a_bad_game_file(refused, content, cause):
    Path("game.toml").write_bytes(content)
    assert cause in refused("send", "game.toml", "hi", "-o", "run.npz")


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Full"), McgError)]
)
def test_an_interrupted_write_leaves_the_earlier_output_whole(tmp_path, fault, raised):
    (tmp_path / "file").write_text("earlier")
    with pytest.raises(raised), atomic_file(tmp_path / "file") as file:
        file.write(b"half")
        raise fault
    with pytest.raises(raised), atomic_folder(tmp_path) as folder:
        (folder / "file").write_text("half")
        raise fault
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_replacing_a_folder_keeps_the_users_other_files(tmp_path):
    for name in ("weights", "notes"):
        (tmp_path / name).write_text("earlier")
    with atomic_folder(tmp_path) as folder:
        (folder / "weights").write_text("later")
    assert [(tmp_path / name).read_text() for name in ("weights", "notes")] == ["later", "earlier"]


def test_an_agents_card_never_replaces_the_users_readme(cli):
    Path("project").mkdir()
    Path("project/README.md").write_text("Mine")
    for _ in range(2):
        assert cli("train", "CodeGrid", "-o", "project", "--overwrite")[0] == 0
    assert Path("project/README.md").read_text() == "Mine"
    assert Path("project/agent.md").read_text().startswith("# project")


def test_sending_a_files_name_gives_a_warning(cli):
    assert "--file" not in cli("send", "CodeCart", "letter.txt", "-o", "run.npz")[2]
    Path("letter.txt").write_text("Dear Sir,")
    assert "--file" in cli("send", "CodeCart", "letter.txt", "-o", "run.npz")[2]
    assert cli("receive", "run.npz")[1] == b"letter.txt"


def test_version(cli):
    assert cli("--version")[:2] == (0, f"mcg {version('markov-coding-games')}\n".encode())


def test_windows_expands_paths_and_never_the_message(cli, monkeypatch, tmp_path):
    import typer.core

    message = "~/$HOME *"
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setattr(typer.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["mcg", "send", "CodeGrid", message, "-o", "~/run.npz"])
    assert main() == 0
    assert cli("receive", tmp_path / "run.npz")[1] == message.encode()
    assert matching([Path("*.npz"), Path("*.txt")]) == [Path("run.npz"), Path("*.txt")]
