"""Real screen recordings: python -m eval.watching.screen_recordings [GAME ...] [--samples 5]

Each broadcast plays in a pygame window, at a random place on a virtual desktop, while FFmpeg
captures all of that desktop at 60 frames a second. It needs Xvfb and ffmpeg.
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import av
import numpy as np
import pygame

from eval.common import update
from mcg.watching import UnreadError, broadcast, watch

# The virtual screen's width and height, in pixels.
DESKTOP = 1280, 720
# Training and the other measurements use none of these.
FIRST_SEED = 90_000
SHOWN = {"CodePong": (1, 200, 450, 2), "CodeCart": (2, 0, 1000, 1)}
"""Episodes, the first step and the count of steps that are shown, and the window's zoom."""


@contextmanager
def desktop() -> Iterator[str]:
    """Start a virtual display, and yield its name."""
    screen = ["-screen", "0", "{}x{}x24".format(*DESKTOP), "-retro", "-noreset"]
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", *screen]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            yield f":{server.stdout.readline().strip()}"
        finally:
            server.terminate()


def record(game: str, source: Path, target: Path, display: str, rng: np.random.Generator) -> None:
    """Show a video at the pace of pygame's clock, as Gymnasium's windows do, and capture it."""
    _, first, count, zoom = SHOWN[game]
    with av.open(source) as video:
        rate = float(video.streams.video[0].average_rate or 0)
        shown = islice(video.decode(video=0), first, first + count)
        frames = [frame.to_ndarray(format="rgb24") for frame in shown]
    size = np.array(frames[0].shape[1::-1])
    place = "{},{}".format(*rng.integers(DESKTOP - zoom * size))
    os.environ.update(DISPLAY=display, SDL_VIDEODRIVER="x11", SDL_VIDEO_WINDOW_POS=place)
    pygame.display.quit()
    window, clock = pygame.display.set_mode((zoom * size).tolist()), pygame.time.Clock()
    capture = f"ffmpeg -v error -y -f x11grab -framerate 60 -i {display} -pix_fmt yuv420p"
    command = [*capture.split(), "-c:v", "libx264", "-preset", "ultrafast", str(target)]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as ffmpeg:
        for frame in frames:
            picture = pygame.image.frombuffer(frame.tobytes(), size.tolist(), "RGB")
            window.blit(pygame.transform.scale_by(picture, zoom), (0, 0))
            clock.tick(rate)
            pygame.display.flip()
        ffmpeg.communicate(b"q")
    pygame.display.quit()


def trial(game: str, seed: int, display: str, folder: Path) -> bool:
    """Say whether 8 random bytes are read from a recording."""
    rng, played, recorded = np.random.default_rng(seed), folder / "game.mp4", folder / "screen.mp4"
    message = rng.bytes(8)
    broadcast(game, message, played, episodes=SHOWN[game][0], seed=seed, read_back=False)
    record(game, played, recorded, display, rng)
    try:
        return watch(game, recorded).message == message
    except UnreadError as error:
        warnings.warn(f"{game}, seed {seed}: {error}", stacklevel=1)
        return False


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("games", nargs="*", default=list(SHOWN))
parser.add_argument("--samples", type=int, default=5)
given = parser.parse_args()
with desktop() as name, tempfile.TemporaryDirectory() as temporary:
    for each in given.games:
        seeds = range(FIRST_SEED, FIRST_SEED + given.samples)
        read = sum(trial(each, seed, name, Path(temporary)) for seed in seeds)
        update(
            "watching/screen-recordings",
            [{"game": each, "recordings": len(seeds), "read": read}],
            "game",
        )
