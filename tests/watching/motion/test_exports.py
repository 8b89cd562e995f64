"""A watcher that is trained on one tool's export reads those of the others."""

import warnings

import numpy as np
import pose_exports as exports
import pytest
from toy_robot import capture

from mcg import McgError
from mcg.watching import UnreadError, signal, train_watcher_from_recordings, watch
from mcg.watching.motion import _fitting

LOG = capture(signal(b"7", dimensions=3, steps=200, seed=1), 1).drop(columns="knee")
ROWS = LOG.to_numpy(copy=True)
W_FIRST = LOG[["time", "tx", "ty", "tz", "qw", "qx", "qy", "qz"]]


@pytest.fixture(scope="module")
def watcher(tmp_path_factory):
    folder = tmp_path_factory.mktemp("euroc")
    log, played = folder / "data.csv", folder / "signal.csv"
    noise = signal(b"\xff", played, dimensions=3, steps=1100, seed=0)
    log.write_text(exports.euroc(capture(noise).to_numpy()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fitting, "_MAX_ROUNDS", 1)
        train_watcher_from_recordings([(log, played)], folder / "watcher", rate=50)
    return folder / "watcher"


def test_the_command_says_what_it_took(cli, refused, tmp_path, watcher):
    (tmp_path / "take.csv").write_text(exports.motive(ROWS))
    assert "choose with --body among other, trunk" in refused("watch", watcher, "take.csv")
    status, output, errors = cli("watch", watcher, "take.csv", "--body", "trunk")
    assert (status, output) == (0, b"7")
    assert "position from 14,15,16 (in units of 0.001 m) and orientation from 10,11,12,13" in errors
    errors = cli("detect", watcher, "take.csv", "8", "--body", "trunk")[2]
    assert "not detected" in errors and "the body 'trunk' of Motive" in errors
    assert "does not go with --columns" in refused("watch", watcher, "a.bag", "--columns", "1-7")
    assert "trained from recordings" in refused("watch", "CodeCart", "a.bag")
    assert "is for video" in refused("watch", watcher, "take.csv", "--frame-rate", 60)


def test_a_bag(tmp_path, watcher):
    assert watch(watcher, exports.write_bag(ROWS, tmp_path / "mcap"), body="/pose").message == b"7"


def test_a_pose_in_millimetres_among_other_columns(tmp_path, watcher):
    position = {f"pos_{axis}_mm": 1000 * LOG[f"t{axis}"] for axis in "xyz"}
    log = W_FIRST.drop(columns=["tx", "ty", "tz"]).assign(volts=12.1, **position)
    log.to_csv(tmp_path / "a.csv")
    with warnings.catch_warnings(action="error"):
        assert watch(watcher, tmp_path / "a.csv").message == b"7"


def test_an_order_that_is_left_open_is_a_warning_until_it_is_given(tmp_path, watcher):
    np.savetxt(path := tmp_path / "a.txt", W_FIRST)
    with pytest.warns(UserWarning, match="true order with --columns"), pytest.raises(UnreadError):
        watch(watcher, path)
    with warnings.catch_warnings(action="error"):
        assert watch(watcher, path, columns="2-4,6-8,5").message == b"7"


@pytest.mark.parametrize(
    ("log", "is_like_a_pose"),
    [
        (W_FIRST.set_axis(["time", *"abcdefg"], axis=1), True),
        (LOG.iloc[:, :4].set_axis(["time", "x", "y", "yaw"], axis=1), True),
        (LOG.iloc[:, :4].assign(a=0, b=0, c=0, d=1), False),
        (LOG, False),
    ],
)
def test_training_warns_of_a_pose_that_it_does_not_take(tmp_path, log, is_like_a_pose):
    log.to_csv(tmp_path / "a.csv", index=False)
    signal(b"other", tmp_path / "signal.csv", dimensions=3, steps=300, seed=0)
    with warnings.catch_warnings(record=True, action="always") as caught, pytest.raises(McgError):
        train_watcher_from_recordings([(tmp_path / "a.csv", tmp_path / "signal.csv")], rate=50)
    assert any("look like a pose" in str(each.message) for each in caught) == is_like_a_pose
