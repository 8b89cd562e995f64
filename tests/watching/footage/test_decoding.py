from fractions import Fraction

import av
import numpy as np
import pytest

from mcg import McgError
from mcg.watching.footage import Screen, read_grey_video, read_video

PICTURE = np.full((48, 64, 3), 90, np.uint8)
PICTURE[8:24, 8:32] = 200


def add_stream(container, picture, pixels="yuv420p"):
    height, width = picture.shape[:2]
    options = {"crf": "5", "preset": "ultrafast"}
    return container.add_stream("libx264", 10, options, width=width, height=height, pix_fmt=pixels)


def fill(container, stream, picture, count=3, form="rgb24"):
    for _ in range(count):
        container.mux(stream.encode(av.VideoFrame.from_ndarray(picture.copy(), form)))
    container.mux(stream.encode())


def assert_shows_the_picture(path):
    _, frame = next(read_video(path, Screen.of(PICTURE, 10)))
    assert np.abs(frame - PICTURE.astype(float)).mean() < 3
    _, grey = next(read_grey_video(path, 10, 24 * 32))
    assert np.corrcoef(grey.ravel(), PICTURE[::2, ::2, 0].ravel())[0, 1] > 0.97


@pytest.mark.parametrize("degrees", [90, 180, -90])
def test_a_rotation_tag(tmp_path, degrees):
    stored = np.rot90(PICTURE, -degrees // 90)
    with av.open(tmp_path / "a.mp4", "w") as container:
        (stream := add_stream(container, stored)).set_display_rotation(degrees)
        fill(container, stream, stored)
    assert_shows_the_picture(tmp_path / "a.mp4")


def test_wide_pixels(tmp_path):
    with av.open(tmp_path / "a.mp4", "w") as container:
        stream = add_stream(container, stored := PICTURE.repeat(2, axis=0))
        stream.codec_context.sample_aspect_ratio = Fraction(2)
        fill(container, stream, stored)
    assert_shows_the_picture(tmp_path / "a.mp4")


@pytest.mark.parametrize(("curve", "white"), [(16, 0.5806), (18, 0.75)], ids=["PQ", "HLG"])
def test_hdr_shows_reference_white_as_white(tmp_path, curve, white):
    """ITU-R BT.2408 gives these levels for 203 nits of white, and 0.38 on both for 26 nits."""
    signal = np.where(PICTURE > 100, white, 0.38)
    with av.open(tmp_path / "a.mp4", "w") as container:
        stream = add_stream(container, PICTURE, "yuv420p10le")
        stream.codec_context.color_trc = curve
        fill(container, stream, (signal * 65535).astype(np.uint16), form="rgb48le")
    _, frame = next(read_video(tmp_path / "a.mp4", Screen.of(PICTURE, 10)))
    wanted = [[255] * 3, [255 * (26 / 203) ** (1 / 2.4)] * 3]
    np.testing.assert_allclose(frame[[16, 40], [20, 50]], wanted, atol=4)


def test_a_thumbnail_that_comes_first(tmp_path):
    with av.open(tmp_path / "a.mp4", "w") as container:
        cover = np.zeros((96, 128, 3), np.uint8)
        first, second = add_stream(container, cover), add_stream(container, PICTURE)
        fill(container, first, cover, count=1)
        fill(container, second, PICTURE)
    assert_shows_the_picture(tmp_path / "a.mp4")


def test_a_title_that_is_not_utf8(tmp_path):
    with av.open(str(path := tmp_path / "a.mov"), "w") as container:
        container.metadata["title"] = "au cafe"
        fill(container, add_stream(container, PICTURE), PICTURE)
    path.write_bytes(path.read_bytes().replace(b"au cafe", "au café".encode("cp1252")))
    assert_shows_the_picture(path)


def test_a_huge_picture_is_refused_by_its_header(tmp_path):
    (tmp_path / "a.y4m").write_bytes(b"YUV4MPEG2 W8000 H6000 F30:1 C420\nFRAME\n")
    with pytest.raises(McgError, match="8,000 by 6,000 pixels"):
        next(read_grey_video(tmp_path / "a.y4m", 10, 1000))
