import sys

import numpy as np
import pytest
from PIL import Image

from mcg import McgError
from mcg.watching.footage import Screen, read_video, write_video


def frames(background, height=48, width=64):
    """A square that moves to the right."""
    pictures = np.full((20, height, width, 3), background, np.uint8)
    for index, picture in enumerate(pictures):
        picture[16:32, 8 + index : 24 + index] = 250
    return pictures


def error(path, original):
    times, read = zip(*read_video(path, Screen.of(original[0], 10)), strict=True)
    np.testing.assert_allclose(times, np.arange(20) / 10)
    return np.abs(np.array(read, float) - original).mean()


@pytest.mark.parametrize("background", [0, 90])
@pytest.mark.parametrize("bars", [(0, 0), (10, 0), (0, 22)])
def test_bars_are_cut_and_the_size_is_restored(tmp_path, background, bars):
    original = frames(background)
    barred = np.pad(original, [(0, 0), *((bar, bar) for bar in bars), (0, 0)])
    write_video(barred, tmp_path / "video", 10, crf=18, scale=2.5)
    assert error(tmp_path / "video", original) < 2.5


def test_uneven_bars_with_a_caption_in_a_gif(tmp_path):
    original = frames(90)
    barred = np.pad(original.repeat(2, axis=2), [(0, 0), (3, 20), (9, 0), (0, 0)])
    barred[:, -10:-5, 40:80:2] = 255
    first, *rest = map(Image.fromarray, barred)
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest, duration=100)
    assert error(tmp_path / "a.gif", original) < 2.5


def test_odd_sides(tmp_path):
    write_video(original := frames(90, 47, 63), tmp_path / "video", 10, crf=18)
    assert error(tmp_path / "video", original) < 2.5


@pytest.mark.parametrize("content", [b"", b"x,v\n1,2\n", b"GIF89a", None])
def test_what_is_not_video(tmp_path, content):
    if content is not None:
        (tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(McgError, match="cannot read" if content is None else "holds no video"):
        list(read_video(tmp_path / "a.mp4", Screen(48, 64, 10, True)))


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(McgError, match=r"\[video\]"):
        write_video([], tmp_path / "a.mp4", 10, crf=18)


@pytest.mark.parametrize("option", [{"rate": 0}, {"scale": -1}, {"crf": 52}, {"preset": "quick"}])
def test_a_setting_that_cannot_apply_is_refused_before_the_file_is_opened(tmp_path, option):
    with pytest.raises(McgError, match="must be"):
        write_video([], tmp_path / "a.mp4", **{"rate": 10, "crf": 18} | option)
    assert not (tmp_path / "a.mp4").exists()
