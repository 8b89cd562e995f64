import cv2
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from mcg.watching.pixels._frame_clock import clocks
from mcg.watching.pixels._patches import ORIENTATIONS, SIDE, motion_patches, turn
from mcg.watching.pixels._scene import Scene, camera_motion, draw, filling, placed, project


def moving_dot(side=48):
    """On a still texture, a dot blinks in the cell whose centre is at x = 31, y = 15."""
    frames = np.repeat(np.random.default_rng(0).integers(100, size=(1, side, side)), 5, axis=0)
    frames[::2, 14:16, 30:32] = 255
    return frames.astype(np.uint8)


def test_the_first_patch_is_centred_on_the_motion_and_holds_four_frames():
    frames, half = moving_dot(), SIDE // 2
    pixels, places = motion_patches(frames)
    np.testing.assert_allclose(places[:, 0], [[31 / 24 - 1, 15 / 24 - 1]] * 2, atol=1e-6)
    wanted = frames[1:, 15 - half : 15 + half, 31 - half : 31 + half]
    np.testing.assert_array_equal(pixels[1, 0], wanted)


@pytest.mark.parametrize("orientation", range(ORIENTATIONS))
def test_turning_patches_is_turning_the_canvas(orientation):
    frames, pose = moving_dot(), np.array([[24, 0, 23.5], [0, 24, 23.5], [0, 0, 1]])
    turned = np.empty_like(frames)
    for frame, canvas in zip(frames, turned, strict=True):
        draw(frame, pose @ turn(orientation).T, canvas)
    for own, wanted in zip(motion_patches(frames).turned(orientation), motion_patches(turned)):  # noqa: B905
        np.testing.assert_allclose(own[:, 0], wanted[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("nominal", "rate", "frame_rate", "jitter", "drift"),
    [
        (50, 50, 60, 0, 0),
        (50, 49.95, 60, 0, 0),
        (50, 45, 60, 0.05, 0),
        (50, 52, 59.94, 0, 0.03),
        (15, 14.5, 30, 0.05, 0.05),
        (15, 15.1, 60, 0.1, 0),
        (30, 30, 30, 0, 0),
    ],
)
def test_a_clock_takes_one_frame_from_each_step(nominal, rate, frame_rate, jitter, drift):
    rng = np.random.default_rng(0)
    lengths = (1 + drift * np.linspace(-1, 1, 400)) / rate
    starts = lengths.cumsum() + rng.uniform(-jitter, jitter, 400) / rate
    times = np.arange(0.1003, starts[-1], 1 / frame_rate)
    shown = np.searchsorted(starts, times)
    changes = np.diff(shown) * rng.lognormal(8, 0.7, len(times) - 1) + rng.random(len(times) - 1)
    wrong = [
        (np.diff(np.interp(clock, np.arange(len(shown)), shown)) != 1).sum()
        for clock in clocks(times, changes, nominal)
    ]
    assert min(wrong) <= (4 if drift else 0)


def test_a_slow_recording_leaves_room_for_the_steps_that_it_missed():
    times = np.arange(300) / 30
    shown = np.floor(times * 50 + 0.3)
    ways = clocks(times, np.ones(299), 50)
    assert any(np.array_equal(np.flatnonzero(clock % 1 == 0), shown) for clock in ways)


def texture(shape=(120, 160)):
    smooth = gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)
    return (128 + 40 * smooth / smooth.std()).clip(0, 255).astype(np.uint8)


def test_shake_is_measured_to_a_tenth_of_a_pixel():
    rng, room = np.random.default_rng(1), texture()
    moves = [cv2.getRotationMatrix2D((80, 60), angle, 1) for angle in rng.normal(0, 0.5, 12)]
    for move in moves:
        move[:, 2] += rng.normal(0, 1.5, 2)
    frames = [
        cv2.warpAffine(room, move, (160, 120), borderMode=cv2.BORDER_REFLECT) for move in moves
    ]
    point = np.array([50.0, 70, 1])
    for motion, move in zip(camera_motion(frames), moves, strict=True):
        np.testing.assert_allclose(
            project(motion, (moves[0] @ point)[None])[0], move @ point, atol=0.1
        )


def gliding(count=12):
    frames = np.full((count, 120, 160), 255, np.uint8)
    for index, frame in enumerate(frames):
        frame[20:50, 100 + index : 130 + index] = texture((30, 30))
    return list(frames)


def test_a_moving_thing_is_not_taken_for_shake():
    assert camera_motion(gliding()) is None


def test_a_canvas_is_put_around_what_moves():
    scene = Scene(gliding())
    np.testing.assert_allclose(scene.around_motion(30)[:2, 2], [120, 34.5], atol=2)
    assert scene.changes(filling(120, 160)).all()
    assert not scene.changes(np.diag([40.0, 40, 1])).any()


def test_what_a_swaying_camera_loses_from_view_is_not_motion():
    """Only a spot at (60, 50) blinks, in a room with stark stripes along the picture's edge."""
    rng = np.random.default_rng(0)
    room = rng.integers(256, size=(20, 25), dtype=np.uint8).repeat(10, axis=0).repeat(10, axis=1)
    room = cv2.GaussianBlur(room, (0, 0), 1)
    room[156:] = 255 * (np.arange(156, 200)[:, None] // 2 % 2)
    frames = []
    for index, top in enumerate([12 + abs(step % 16 - 8) for step in range(48)]):
        room[68:72, 78:82] = 255 * (index % 2)
        frames.append(room[top : top + 140, 20:220].copy())
    scene = Scene(frames)
    np.testing.assert_allclose(scene.around_motion(30)[:2, 2], [60, 50], atol=3)
    beyond = scene.canvases(placed(100, 160, 15), np.arange(48.0), 30)
    assert (beyond == beyond[0]).all()
