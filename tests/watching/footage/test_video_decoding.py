from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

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


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
def test_the_tags_of_rotation_and_mirroring(tmp_path, degrees, is_mirrored):
    stored = np.rot90(PICTURE[:, ::-1] if is_mirrored else PICTURE, -degrees // 90)
    with av.open(tmp_path / "a.mp4", "w") as container:
        (stream := add_stream(container, stored)).set_display_rotation(degrees, is_mirrored)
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


def write_fade(path, tags=None, **options):
    """Write 40 frames at 10 a second, with B-frames. Frame n has the brightness 5 n."""
    with av.open(path, "w", options=options) as container:
        container.metadata.update(tags or {})
        codec = {"x264-params": "bframes=3:b-adapt=0:scenecut=0"}
        stream = container.add_stream("libx264", 10, codec, width=64, height=48)
        for index in range(40):
            frame = av.VideoFrame.from_ndarray(np.full((48, 64), 5 * index, np.uint8), "gray")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def times_and_levels(path, frame_rate=None):
    times, frames = zip(*read_grey_video(path, 10, 1000, frame_rate), strict=True)
    return np.array(times) - times[0], np.mean(frames, axis=(1, 2))


@pytest.mark.parametrize("suffix", ["avi", "mkv", "ts", "h264"])
def test_times_are_in_the_order_of_showing(tmp_path, suffix):
    times, levels = times_and_levels(write_fade(tmp_path / f"a.{suffix}"))
    np.testing.assert_allclose(times, np.arange(40) / 10, atol=1e-6)
    assert (np.diff(levels) > 0).all()


def test_a_clock_that_starts_again_is_not_sorted_into_the_first(tmp_path):
    path = write_fade(tmp_path / "a.ts")
    path.write_bytes(2 * path.read_bytes())
    np.testing.assert_allclose(times_and_levels(path)[0], np.arange(80) % 40 / 10, atol=1e-6)


@pytest.mark.parametrize(
    ("tag", "given", "filmed"),
    [("40.000000", None, 40), ("10.2", None, 10), ("fast", None, 10), ("40", 80, 80), ("", 20, 20)],
)
def test_slow_motion(tmp_path, tag, given, filmed):
    tags = {"com.android.capture.fps": tag}
    path = write_fade(tmp_path / "a.mp4", tags, movflags="use_metadata_tags")
    np.testing.assert_allclose(times_and_levels(path, given)[0], np.arange(40) / filmed)


@pytest.mark.parametrize("suffix", ["png", "JPG", "bmp", "tiff", "webp", "ppm"])
def test_a_folder_of_frames(tmp_path, suffix):
    with pytest.raises(McgError, match="no numbered pictures"):
        times_and_levels(tmp_path)
    for index in range(12):
        Image.new("RGB", (64, 48), (20 * index,) * 3).save(tmp_path / f"shot {index}.{suffix}")
    for other in ("notes 1.txt", "cover.png", f"._shot 1.{suffix}"):
        (tmp_path / other).write_text("not a frame")
    times, levels = times_and_levels(tmp_path, 60)
    np.testing.assert_allclose(times, np.arange(12) / 60)
    assert (np.diff(levels) > 10).all()
    Image.new("L", (64, 48)).save(tmp_path / "depth 1.png")
    with pytest.raises(McgError, match=r"several series.*depth #\.png"):
        times_and_levels(tmp_path)
