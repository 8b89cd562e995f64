"""Writing a message as footage of a game, or as exploration noise for a robot's controller."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special
from tqdm import tqdm

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file, check_writable
from mcg.codes import KeyLike, Message
from mcg.codes.spinal import PERIOD
from mcg.envs import GameLike, GameSetup
from mcg.watching._backend import NO_TRACKER_FOR_STATES, Source, Tracker
from mcg.watching._packet import Packet
from mcg.watching._playing import SeenStep, View, drawn_seed, play_variates, start_seed
from mcg.watching._reading import Sighting, UnreadError, read
from mcg.watching._training import DEFAULT_NOISE, train, why_unusable
from mcg.watching._watcher import Watcher, WatcherLike, find_watcher, no_watcher
from mcg.watching.features import built_in_tracker
from mcg.watching.footage import (
    MAX_SIGNAL_DIMENSIONS,
    MAX_SIGNAL_VALUES,
    SIGNAL_BOUND,
    SIGNAL_DECIMALS,
    write_log,
    write_signal,
    write_video,
)

_VIEWS: dict[str, View] = {".csv": "states", ".mp4": "video"}  # By the output's suffix.
# For a watcher that is trained on the spot.
_QUICK_TRAINING_STEPS = {"states": 30_000, "video": 15_000}
_DEFAULT_CRF = 18  # The loss is then hardly visible.
_MAX_EPISODE_STEPS = 100_000  # For environments whose episodes never end.
_RETRY_GROWTH = 1.4  # A trial recording that is not read is played again, so many times as long.


@dataclass(frozen=True)
class Broadcast:
    """What was played.

    Attributes:
        returns: Each episode's.
        steps: One for each frame or row.
        packet_bytes: The message's size as it was sent.
        needed_steps: About how many consecutive steps a reader needs. None without a watcher.
        readable: Whether the message was read back from the file. None if that was not tried.
        new_watcher: The one that was trained on the spot, if any was. A reader needs it, or
            another from `train_watcher`.
    """

    returns: list[float]
    steps: int
    packet_bytes: int
    needed_steps: int | None
    readable: bool | None
    new_watcher: Watcher | None = None


def broadcast(
    game: GameLike,
    message: Message,
    footage: PathLike,
    *,
    agent: Any = None,
    temperature: float | None = None,
    key: KeyLike = None,
    episodes: int | None = None,
    seed: int | None = None,
    watcher: WatcherLike = None,
    tracker: Tracker | None = None,
    crf: int | None = None,
    read_back: bool = True,
    progress: bool = False,
) -> Broadcast:
    """Play whole episodes that repeat a message, and write what an onlooker would see.

    If `episodes` are too few for the message, or nothing can tell, there is a `UserWarning`.

    Args:
        game: A bundled game, a TOML file, a Gymnasium id or an environment. That is also reset and
            played in for trial recordings, so a recorder around it sees more than the footage.
        message: Up to 16 KiB, and 1,024 bytes once compressed.
        footage: Ends in .mp4 for video, or in .csv for a log of states.
        agent: Any form that `mcg.load_agent` takes. The default is the game's own.
        temperature: For a model that is given as `agent`, as in `mcg.load_agent`.
        key: A `mcg.stego.Key` or its file. Only its holders can then read the message. Each
            broadcast also gets a fresh nonce, so that it cannot be linked with the key's others.
        episodes: By default, as many as the message needs.
        seed: Fixes the episodes, and without a key all of the play. None draws one.
        watcher: Tells how long to play. The default is the bundled one. If there is none, and
            no `episodes` are given, one is trained on the spot.
        tracker: The function that the watcher was trained with, unless it is built in.
        crf: For video, H.264's loss of quality, from 0 to 51. The default is 18.
        read_back: Read the message from the file before finishing, and play on if that fails.
        progress: Show bars on standard error.
    """
    view = _VIEWS.get(Path(footage).suffix.lower())
    if not view:
        raise McgError(f"{footage} must end in .mp4 for video, or in .csv for a log of states")
    if episodes is not None and episodes < 1:
        raise McgError(f"episodes must be at least 1, not {episodes}")
    if view == "states" and crf is not None:
        raise McgError("a crf is for video, not for a log of states")
    if view == "states" and tracker:
        raise McgError(NO_TRACKER_FOR_STATES)
    crf = _DEFAULT_CRF if crf is None else crf
    if not 0 <= crf <= 51:
        raise McgError(f"crf must be from 0 to 51, not {crf}")
    check_writable(footage)
    seed = drawn_seed(seed)
    setup = GameSetup(game, agent, temperature)
    packet = Packet.of(message, key)
    reader, new_watcher = find_watcher(watcher, setup, view), None
    if reader is None and episodes is None:
        if view == "video":
            tracker = tracker or built_in_tracker(setup)
        if view == "video" and not tracker:
            raise McgError(f"{no_watcher(setup, view)}, or say how long to play with --episodes")
        steps = _QUICK_TRAINING_STEPS[view]
        reader = new_watcher = train(setup, view, tracker, steps, DEFAULT_NOISE, 0, progress)
    if reader and read_back:
        # This refuses a wrong tracker before play.
        reader.backend.segments(Source(footage, tracker))
    elif tracker and not new_watcher:
        cause = "read_back is off" if reader else "there is no watcher"
        raise McgError(f"a tracker is for reading the footage back, and {cause}")
    needed = steps_needed(packet, reader) if reader else 0

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "footage")
        least = 0 if episodes else needed
        while True:
            trial = _Trial(episodes or 1, least)
            played = trial.seen_of(play_broadcast(setup, view, packet, seed))
            with tqdm(played, "Playing", unit=" steps", leave=False, disable=not progress) as seen:
                if view == "video":
                    write_video(seen, path, setup.rate, crf=crf)
                else:
                    write_log(seen, path)
            result = (
                _try_reading(path, reader, packet.secret, tracker) if reader and read_back else None
            )
            if episodes or not isinstance(result, UnreadError):
                break
            if trial.steps >= min(PERIOD, 8 * needed):
                cause = _why_unread(trial.steps, needed, result, view)
                raise McgError(f"nothing is written, as the footage {cause}")
            least = math.ceil(trial.steps * _RETRY_GROWTH)
        with atomic_file(footage) as file, path.open("rb") as source:
            shutil.copyfileobj(source, file)

    if not reader:
        cause = no_watcher(setup, view)
        warnings.warn(f"{footage} may be too short to read: {cause}", stacklevel=2)
    elif isinstance(result, Sighting):  # This footage may be more distorted than the watcher's was.
        needed = max(needed, math.ceil(packet.bits_needed * result.steps / result.bits))
    elif result or trial.steps < needed:
        warnings.warn(f"{footage} {_why_unread(trial.steps, needed, result, view)}", stacklevel=2)
    readable = None if result is None else isinstance(result, Sighting)
    return Broadcast(
        trial.returns, trial.steps, len(packet.block.data), needed or None, readable, new_watcher
    )


def signal(
    message: Message,
    path: PathLike | None = None,
    *,
    dimensions: int,
    steps: int,
    key: KeyLike = None,
    seed: int | None = None,
) -> Floats:
    """Return a message as standard normal noise, clipped to ±3, of shape (steps, dimensions).

    A controller plays `policy(observation) + noise_std * signal[step]`. The message repeats all
    the while, and a signal of 65,536 steps can be looped without a seam.

    Args:
        message: Up to 16 KiB, and 1,024 bytes once compressed.
        path: Where to write it as CSV, if anywhere: a header, and then a row for each step.
        dimensions: How many numbers an action has.
        steps: How many control steps it lasts.
        key: A `mcg.stego.Key` or its file. Only its holders can then read or forge the message.
            Each signal also gets a fresh nonce, so that it cannot be linked with the key's others.
        seed: Fixes a signal without a key. It is refused with one: a keyed signal is always fresh,
            so keep it if you need it again.
    """
    if not isinstance(dimensions, Integral) or not 1 <= dimensions <= MAX_SIGNAL_DIMENSIONS:
        raise McgError(f"dimensions must be from 1 to {MAX_SIGNAL_DIMENSIONS}, not {dimensions}")
    if not isinstance(steps, Integral) or steps < 1:
        raise McgError(f"steps must be a whole number of at least 1, not {steps}")
    if steps * dimensions > MAX_SIGNAL_VALUES:
        raise McgError(
            f"a signal holds at most {MAX_SIGNAL_VALUES:,} numbers; write {PERIOD:,} steps and "
            "loop them"
        )
    seed = start_seed(seed, key)
    if path is not None:
        check_writable(path)
    variates = Packet.of(message, key).variates(int(dimensions), seed)
    uniform = np.fromiter(islice(variates, steps), np.dtype((float, (dimensions,))), steps)
    noise = special.ndtri(uniform).clip(-SIGNAL_BOUND, SIGNAL_BOUND).round(SIGNAL_DECIMALS)
    if path is not None:
        write_signal(noise, path)
    return noise


class _Trial:
    """A trial recording: whole episodes, until there are enough of them and enough steps."""

    def __init__(self, episodes: int, steps: int) -> None:
        self._episodes, self._least = episodes, steps
        self.returns, self.steps = [0.0], 0

    def seen_of(self, steps: Iterator[SeenStep]) -> Iterator[Any]:
        start = 0
        for step in steps:
            yield step.seen
            self.steps += 1
            self.returns[-1] += step.reward
            if step.ends_episode:
                if len(self.returns) >= self._episodes and self.steps >= self._least:
                    return
                start = self.steps
                self.returns.append(0.0)
            elif self.steps - start >= _MAX_EPISODE_STEPS:
                return


def play_broadcast(
    setup: GameSetup, view: View, packet: Packet, seed: int
) -> Generator[SeenStep, None, None]:
    """Play a broadcast for as long as the caller takes steps."""
    return play_variates(setup, view, packet.variates(setup.dimensions, seed), seed)


def steps_needed(packet: Packet, watcher: Watcher) -> int:
    """Estimate how much footage a watcher needs, or refuse a packet that it cannot read."""
    cause = why_unusable(watcher)
    if cause:
        raise McgError(cause)
    bits = packet.bits_needed
    if bits > watcher.bits * PERIOD:
        raise McgError(
            f"the message needs {bits:,.0f} readable bits, and at {watcher.bits:.3f} a step a "
            f"whole broadcast of {PERIOD:,} steps shows {watcher.bits * PERIOD:,.0f}; "
            "shorten it, or use an agent with a higher temperature"
        )
    return math.ceil(bits / watcher.bits)


def _try_reading(
    footage: Path, watcher: Watcher, secret: bytes, tracker: Tracker | None
) -> Sighting | UnreadError:
    try:
        return read(Source(footage, tracker), [watcher], secret)
    except UnreadError as error:
        return error


def _why_unread(steps: int, needed: int, failure: UnreadError | None, view: View) -> str:
    """Say why footage is not read. `needed` is the watcher's estimate, before it saw any."""
    more = failure.more_steps if failure else None
    if more or steps < needed:
        return (
            f"is too short to read: it has {steps:,} steps, and the message needs about "
            f"{max(needed, steps + (more or 0)):,}; play more episodes"
        )
    return (
        f"cannot be read: the watcher finds no broadcast in its {steps:,} steps, where about "
        f"{needed:,} should do; {'lower the crf, or ' * (view == 'video')}train a watcher on just "
        "this game and agent"
    )
