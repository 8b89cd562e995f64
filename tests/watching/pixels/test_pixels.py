import sys
from pathlib import Path

import numpy as np
import pytest

import mcg
from mcg.watching import UnreadError, _reading, read_frames, watch, write_video
from mcg.watching.pixels import _backend

ROOT = Path(__file__).parents[3]
PONG = ROOT / "tests" / "golden" / "footage" / "CodePong.mp4"
MESSAGE = b"\x00golden\xff"


def test_a_mirrored_and_turned_game_in_a_corner_of_a_slowed_recording(tmp_path, monkeypatch):
    """It takes two segments, and the game runs at 14.2 steps a second."""
    frames = [np.rot90(frame)[:, ::-1] for _, frame in read_frames(PONG)]
    scene = np.random.default_rng(0).integers(256, size=(30, 40, 3), dtype=np.uint8)
    scene = scene.repeat(8, axis=0).repeat(8, axis=1)

    def recorded():
        for step in np.arange(0, len(frames), 14.2 / 24):
            scene[70:230, 100:310] = frames[int(step)]
            yield scene

    write_video(recorded(), tmp_path / "a.mp4", 24, crf=20, preset="ultrafast")
    monkeypatch.setattr(_backend, "_SEGMENT_FRAMES", 250)
    assert watch("CodePong", tmp_path / "a.mp4").message == MESSAGE


def test_the_watchers_share_one_risk(monkeypatch):
    shares, decoder = [], _reading.SpinalDecoder
    monkeypatch.setattr(
        _reading, "SpinalDecoder", lambda *args: shares.append(args[1]) or decoder(*args)
    )
    assert watch("CodePong", PONG).message == MESSAGE
    assert shares == [0.5, 0.5]


@pytest.mark.parametrize("levels", [1, 256], ids=["still", "noise"])
def test_a_picture_without_the_game_is_blamed_before_the_key(tmp_path, levels):
    frames = np.random.default_rng(0).integers(levels, size=(150, 64, 64, 3), dtype=np.uint8)
    write_video(frames, tmp_path / "a.mp4", 15, crf=20)
    with pytest.raises(UnreadError, match="most likely the game is not in the picture"):
        watch("CodePong", tmp_path / "a.mp4", watcher="CodePong-2-video-pixels")


def test_without_opencv_clean_footage_is_read_and_other_footage_says_why_not(tmp_path, monkeypatch):
    write_video(np.zeros((20, 32, 32, 3), np.uint8), tmp_path / "a.mp4", 15, crf=20)
    monkeypatch.setitem(sys.modules, "cv2", None)
    assert watch("CodePong", PONG).message == MESSAGE
    with pytest.raises(UnreadError, match=r"another watcher is needed, but .*\[video\]"):
        watch("CodePong", tmp_path / "a.mp4")


def test_a_pixel_watcher_takes_no_tracker():
    with pytest.raises(mcg.McgError, match="takes no tracker"):
        watch("CodePong", PONG, watcher="CodePong-2-video-pixels", tracker=np.ravel)


def test_receive_points_to_watch(refused):
    assert f"mcg watch GAME {PONG}" in refused("receive", PONG)
