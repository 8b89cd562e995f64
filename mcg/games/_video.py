"""A video of a game, with the receiver's guess beneath it."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file, check_writable
from mcg.games._playing import Step
from mcg.meme import Receiver

# Sizes, in pixels.
_WIDTH = 480  # Of the video.
_MAX_HEIGHT = 320  # Of the game's picture.
_CAPTION_HEIGHT = 104  # Of the text beneath it.
_MARGIN = 12  # Around that text.
_STATUS_FONT = 13  # For the line with the step and the reward.
_STATUS_HEIGHT = 22  # From that line down to the guess.
_GUESS_FONT = 17  # For the guess.

_COLUMNS = 54  # Characters in a line of the guess.
_LINES = 3  # Only so many of its last lines are shown.
_CRF = 18  # H.264's constant rate factor, at which the text stays sharp.

_GIF_COLOURS = 64  # In each frame's palette.
_MAX_FRAMES = 200  # At this many, every second frame of a GIF is dropped.
_MIN_FRAME_MS = 40  # A GIF plays at most 25 frames a second.
_MAX_FRAME_MS = 250  # And at least 4, however long the game was.
_LAST_FRAME_MS = 2500  # The final guess stays long enough to be read.

_BACKGROUND_COLOUR = "#1c2128"
_STATUS_COLOUR = "#9ea7b3"
_GUESS_COLOUR = "#f0f3f6"
_VERIFIED_COLOUR = "#56d364"


def record_video(
    steps: Iterable[Step], env: gym.Env, rate: float, receiver: Receiver, path: PathLike
) -> None:
    """Draw `env` while `steps` are played in it, and write a GIF or an MP4 file."""
    suffix = Path(path).suffix.lower()
    if suffix not in ("", ".gif", ".mp4"):
        raise McgError(f"{path} must end in .gif or .mp4")
    check_writable(path)
    modes = env.metadata.get("render_modes", ["rgb_array"])
    if env.render_mode != "rgb_array" or "rgb_array" not in modes:
        raise McgError('a video needs an environment with render_mode="rgb_array"')
    painter = _Painter(env, receiver)
    if suffix == ".mp4":
        from mcg.watching import write_video

        with atomic_file(path) as file:
            frames = (np.asarray(painter.draw()) for _ in map(painter.follow, steps))
            write_video(frames, file, rate, crf=_CRF)
    else:
        _write_gif(steps, painter, rate, path)


def _write_gif(steps: Iterable[Step], painter: "_Painter", rate: float, path: PathLike) -> None:
    """A GIF is held in memory, so a long game keeps ever fewer of its frames."""

    def draw() -> Image.Image:
        return painter.draw().quantize(_GIF_COLOURS, Image.Quantize.FASTOCTREE)

    frames, stride = [], 1
    for count, _ in enumerate(map(painter.follow, steps), 1):
        if count % stride == 0:
            frames.append(draw())
        if len(frames) == _MAX_FRAMES:
            frames, stride = frames[1::2], 2 * stride
    frame_ms = int(min(max(1000 * stride / rate, _MIN_FRAME_MS), _MAX_FRAME_MS))
    durations = [frame_ms] * len(frames) + [_LAST_FRAME_MS]
    first, *rest = *frames, draw()
    with atomic_file(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


class _Painter:
    """Follows a send with a receiver of its own, and draws the game above that one's guess."""

    def __init__(self, env: gym.Env, receiver: Receiver) -> None:
        self._env = env
        self._receiver = receiver
        self._steps = 0
        self._reward = 0.0

    def follow(self, step: Step) -> None:
        step.show_to(self._receiver)
        self._steps += 1
        self._reward += step.reward

    def draw(self) -> Image.Image:
        scene = Image.fromarray(np.asarray(self._env.render()))
        scale = min(_WIDTH / scene.width, _MAX_HEIGHT / scene.height)
        scene = scene.resize((round(scene.width * scale), round(scene.height * scale)))
        frame = Image.new("RGB", (_WIDTH, scene.height + _CAPTION_HEIGHT), _BACKGROUND_COLOUR)
        frame.paste(scene, ((_WIDTH - scene.width) // 2, 0))

        guess = self._receiver.guess()
        belief = "verified" if guess.verified else f"probability {guess.probability:.2f}"
        status = f"step {self._steps}    reward {self._reward:g}    receiver's guess: {belief}"
        tail = guess.message[-_COLUMNS * _LINES :]
        lines = textwrap.wrap(tail if isinstance(tail, str) else repr(tail), _COLUMNS)[-_LINES:]
        pen, top = ImageDraw.Draw(frame), scene.height + _MARGIN
        pen.text((_MARGIN, top), status, _STATUS_COLOUR, ImageFont.load_default(_STATUS_FONT))
        colour = _VERIFIED_COLOUR if guess.verified else _GUESS_COLOUR
        font = ImageFont.load_default(_GUESS_FONT)
        pen.text((_MARGIN, top + _STATUS_HEIGHT), "\n".join(lines), colour, font)
        return frame
