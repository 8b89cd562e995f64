import re
import shutil
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from itertools import islice
from pathlib import Path

import av
import numpy as np
import pandas as pd
import pytest

from mcg import load_agent
from mcg.codes import Key
from mcg.watching import UnreadError, Watcher, _watcher, broadcast, watch
from mcg.watching._backend import cut_by_steps
from mcg.watching.features._backend import timelines

ROOT = Path(__file__).parents[2]
GOLDEN = ROOT / "tests" / "golden" / "footage"


def test_the_readme_reads_its_clip_without_torch():
    readme = (ROOT / "README.md").read_text("utf-8")
    command, message = re.search(r"^mcg (watch .*?) +# (.*)$", readme, re.MULTILINE).groups()
    program = "import sys, mcg.cli; mcg.cli.main(); sys.exit('torch' in sys.modules)"
    run = [sys.executable, "-c", program, *command.split()]
    assert subprocess.check_output(run, cwd=ROOT).decode() == message


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "rate"),
    [("a.webm", "libvpx", "yuv420p", 25), ("a.gif", "gif", "rgb8", 12)],
)
@pytest.mark.slow
def test_another_format_and_frame_rate_with_bars_and_a_late_start(
    tmp_path, name, codec, pixels, rate
):
    with av.open(GOLDEN / "CodePong.mp4") as source:
        frames = [frame.to_ndarray(format="rgb24") for frame in source.decode(video=0)]
    with av.open(tmp_path / name, "w") as target:
        fast = {"deadline": "realtime", "cpu-used": "8"} if codec == "libvpx" else {}
        stream = target.add_stream(codec, rate, fast, width=200, height=220, pix_fmt=pixels)
        for index, step in enumerate(np.arange(97, len(frames), 15 / rate)):
            frame = av.VideoFrame.from_ndarray(
                np.pad(frames[int(step)], [(4, 6), (20, 20), (0, 0)])
            )
            frame.pts, frame.time_base = index, Fraction(1, rate)
            target.mux(stream.encode(frame))
        target.mux(stream.encode())
    assert watch("CodePong", tmp_path / name).message == b"\x00golden\xff"


def test_a_gif_whose_fixed_palette_eats_into_the_pole(tmp_path):
    with av.open(GOLDEN / "CodeCart.mp4") as source, av.open(tmp_path / "a.gif", "w") as target:
        stream = target.add_stream("gif", 50, width=600, height=400, pix_fmt="rgb8")
        for frame in source.decode(video=0):
            target.mux(stream.encode(av.VideoFrame.from_ndarray(frame.to_ndarray(format="rgb24"))))
        target.mux(stream.encode())
    assert watch("CodeCart", tmp_path / "a.gif").message == "noon"


def test_a_sensor_with_a_steady_error(tmp_path):
    rows = np.loadtxt(GOLDEN / "CodeCart.csv", delimiter=",", skiprows=1)
    np.savetxt(tmp_path / "a.csv", rows + np.array([0, 0, np.pi / 2, 0]), delimiter=",")
    assert watch("CodeCart", tmp_path / "a.csv").message == b"\x00golden\xff"


def test_only_the_key_reads_it(cli, refused):
    for name in ("key", "other"):
        Key(name.encode().ljust(32)).save(name)
    cli("broadcast", "CodeCart", "Zoë\n", "--key", "key", "-o", "a.csv", "--seed", 0)
    assert cli("watch", "CodeCart", "a.csv", "--key", "key") == (0, "Zoë\n".encode(), "")
    for key in ([], ["--key", "other"]):
        assert "no broadcast was found" in refused("watch", "CodeCart", "a.csv", *key, "-o", "out")
    assert not Path("out").exists()


def test_a_late_start_lost_rows_and_a_spreadsheet(cli):
    rows = np.loadtxt(GOLDEN / "CodeCart.csv", delimiter=",", skiprows=1)
    kept = np.delete(np.column_stack([np.arange(len(rows)), rows]), np.r_[:90, 200, 350], axis=0)
    lines = ["t;x;v;θ;ω", *(";".join(f"{x:.2f}" for x in row) for row in kept)]
    Path("a.csv").write_text("\r\n".join(lines).replace(".", ","), "utf-16")
    assert cli("watch", "CodeCart", "a.csv", "--columns", "x,v,4-5")[1] == b"\x00golden\xff"
    assert watch("CodeCart", "a.csv", columns="2-5").message == b"\x00golden\xff"


def test_the_footage_said_to_be_missing_is_enough(tmp_path):
    message, path = np.random.default_rng(0).bytes(60), tmp_path / "a.csv"
    broadcast("CodeCart", message, path, episodes=3, seed=1, read_back=False)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:600]))
    with pytest.raises(UnreadError) as failure:
        watch("CodeCart", path)
    assert failure.value.found
    path.write_text("".join(lines[: 600 + failure.value.more_steps]))
    assert watch("CodeCart", path).message == message


@pytest.mark.parametrize(("rows", "is_short"), [(12, True), (500, False)])
def test_a_failure_says_how_much_was_seen_and_whether_that_is_little(tmp_path, rows, is_short):
    lines = (GOLDEN / "CodeCart.keyed.csv").read_text().splitlines(keepends=True)
    (tmp_path / "a.csv").write_text("".join(lines[: 1 + rows]))
    with pytest.raises(UnreadError, match=f"no broadcast was found in {rows} rows") as failure:
        watch("CodeCart", tmp_path / "a.csv")
    assert ("too little" in str(failure.value)) == is_short


def test_footage_outlives_a_change_of_the_default_agent(tmp_path, monkeypatch):
    """The new agent's watcher sees nothing in the old one's play."""
    old = Watcher.load(ROOT / "watching" / "CodeCart-states")
    game = tmp_path / "game.toml"
    game.write_text('environment = "CartPole-v1"\nagent = "CodeCart-cool"')
    agent = old.backend.agent | {
        "name": "CodeCart-cool",
        "fingerprint": load_agent("CodeCart-cool").fingerprint,
    }
    tensors = {name: each * (name == "scales") for name, each in old._tensors.items()}
    new = Watcher("states", 0.5, old._config | {"agent": agent}, tensors)
    monkeypatch.setattr(_watcher, "_bundled", lambda: [old, new])
    assert watch(game, GOLDEN / "CodeCart.csv").message == b"\x00golden\xff"
    with pytest.raises(UnreadError):
        watch(game, GOLDEN / "CodeCart.csv", agent="CodeCart-cool")


@pytest.mark.parametrize("rate", [10, 15, 24, 60])
def test_one_timeline_puts_each_frame_on_its_step(rate):
    times = np.arange(4 * rate) * 15 / rate
    shown = np.floor(times + 0.3)[:, None]
    errors = [np.nanstd(rows[:, 0] - np.arange(len(rows))) for rows in timelines(times, shown)]
    assert min(errors) == 0


def test_endless_footage_is_held_a_segment_at_a_time():
    samples = ((float(step), np.zeros(4)) for step in range(10**9))
    tracemalloc.start()
    starts = [times[0] for times, _ in islice(cut_by_steps(samples, 200), 50)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert starts == list(range(0, 10_000, 200))
    assert peak < 300_000


@pytest.mark.parametrize("rows", ["0,0,0,0\n", "nan,1e308,-1e308,inf\n1,2,3,4\n" * 40])
@pytest.mark.filterwarnings("error")
def test_senseless_rows_hold_no_broadcast(tmp_path, rows):
    (tmp_path / "a.csv").write_text("1,2,3,4\n" + rows)
    with pytest.raises(UnreadError, match="no broadcast was found") as failure:
        watch("CodeCart", tmp_path / "a.csv")
    assert not failure.value.found


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("CodeCart none.csv", "cannot read none.csv"),
        ("CodeCart a.csv -o a.csv", "choose another output"),
        ("CodeCart a.mp4 --columns 1-4", "columns are for a log"),
        ("CodeCart a.csv --agent CodeCart-cool", "mcg train-watcher --view states`, for the same"),
        ("CodeGrid a.mp4", "mcg train-watcher --view video"),
        ("Pendulum-v1 a.csv", "pass one from `mcg train-watcher` as --watcher"),
        ("CodeCart a.csv --watcher CodeCart-video", "reads video, and this footage is states"),
        ("CodeCart a.csv --watcher .", "not a watcher's folder"),
        ("CodeGrid a.csv --watcher CodeCart-states", "trained in CartPole-v1"),
    ],
)
def test_refusals(refused, arguments, cause):
    shutil.copy(GOLDEN / "CodeCart.csv", "a.csv")
    assert cause in refused("watch", *arguments.split())


def _held(frame, rate):
    """As a logger at another rate samples the latest state."""
    times = np.arange(0.004, frame.time.max(), 1 / rate)
    return frame.iloc[(times * 50).astype(int)].assign(time=1000 * times)


def _by_sensor(frame):
    parts = frame[["time", "x", "v"]], frame[["time", "a", "w"]].assign(time=frame.time + 1e-3)
    return pd.concat(parts).sort_values("time")[1:]


@pytest.mark.parametrize(
    "change",
    [
        lambda frame, rng: _held(frame, 120),
        lambda frame, rng: _by_sensor(frame),
        lambda frame, rng: frame.assign(time=frame.time + rng.uniform(0, 0.008, len(frame))).drop(
            range(200, 205)
        ),
        lambda frame, rng: frame.assign(time=rng.exponential(1e-3, len(frame)).cumsum()),
        lambda frame, rng: frame.assign(time=frame.time % 3),
    ],
    ids=["120 Hz in ms", "two sensors", "jitter and a gap", "wall clock", "resets"],
)
def test_a_log_with_times(tmp_path, change):
    frame = pd.read_csv(Path(__file__).parents[1] / "golden/footage/CodeCart.csv")
    frame = frame.set_axis(["x", "v", "a", "w"], axis=1).assign(time=frame.index / 50)
    change(frame, np.random.default_rng(0)).to_csv(tmp_path / "log.csv", index=False)
    assert watch("CodeCart", tmp_path / "log.csv").message == b"\x00golden\xff"
