"""One game of a sweep over footage: a broadcast, distorted in several ways and read each time."""

import math
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcg.envs import GameSetup, make_registered
from mcg.eval._plan import Plan
from mcg.eval.distortions import Distortion, distort_states, distort_video
from mcg.watching import (
    Source,
    UnreadError,
    View,
    Watcher,
    pack,
    play_broadcast,
    read,
    steps_needed,
    write_log,
)

_LATEST_START = 1200  # In steps. A clip starts anywhere before this.
_MARGIN = 1.5  # Without a given length, play lasts this many times a watcher's estimate.
_MAX_EPISODE_STEPS = 30_000  # For environments whose episodes never end.


class WatchCondition(NamedTuple):
    """One row of a sweep over footage."""

    bytes: int
    distortion: Distortion


class WatchOutcome(NamedTuple):
    """What one reading came to.

    Attributes:
        right: Whether any watcher read the message.
        wrong: Whether one gave another message.
        steps: The footage's length.
        bits: The readable bits of `measured_watcher`, or 0 if that one read no message.
    """

    right: bool
    wrong: bool
    steps: int
    bits: float


@dataclass(frozen=True)
class WatchSettings:
    """What is seen of each game: a clip of so many `seconds`, or else whole episodes."""

    view: View
    watchers: list[Watcher]
    seconds: float | None
    episodes: int | None
    wrong_key: bool


class WatchWorker:
    """Plays a process's share of a sweep over footage."""

    def __init__(self, settings: WatchSettings, plan: Plan, _: object) -> None:
        self._settings, self._seed = settings, plan.seed
        mode = "rgb_array" if settings.view == "video" else None
        self._env = make_registered(plan.game, plan.registration, mode)
        self._setup = GameSetup(self._env, plan.agents[0])

    def close(self) -> None:
        self._env.close()

    def play(self, batches: dict[int, list[Any]]) -> Generator[tuple[int, Any, Any], None, None]:
        """Play each game once for each size, as all of its distortions start from that footage."""
        for index, conditions in batches.items():
            seed = np.random.SeedSequence([self._seed, index]).generate_state(1).item()
            for size, alike in groupby(conditions, lambda condition: condition.bytes):
                message = np.random.default_rng([seed, size]).bytes(size)
                with tempfile.TemporaryDirectory() as folder:
                    seen = _kept(self._seen(message, seed), Path(folder, "seen"))
                    for condition in alike:
                        rng = np.random.default_rng([seed, 7])
                        path = self._distorted(seen, condition.distortion, Path(folder), rng)
                        yield index, condition, self._outcome(path, message, len(seen))
                    del seen  # Windows cannot remove a file that is mapped.

    def _seen(self, message: bytes, seed: int) -> Iterator[Any]:
        settings, block = self._settings, pack(message)
        with closing(play_broadcast(self._setup, settings.view, block, b"", seed)) as steps:
            if settings.seconds:
                start = int(np.random.default_rng([seed, 8]).integers(_LATEST_START))
                stop = start + math.ceil(settings.seconds * self._setup.rate)
                yield from (step.seen for step in islice(steps, start, stop))
                return
            least = 0 if settings.episodes else _MARGIN * steps_needed(block, settings.watchers[0])
            episodes, start = settings.episodes or 1, 0
            for count, step in enumerate(steps, 1):
                yield step.seen
                if step.ends_episode or count - start >= _MAX_EPISODE_STEPS:
                    episodes, start = episodes - 1, count
                    if episodes <= 0 and count >= least:
                        return

    def _distorted(
        self, seen: np.ndarray, distortion: Distortion, folder: Path, rng: np.random.Generator
    ) -> Path:
        if self._settings.view == "states":
            path = folder / "footage.csv"
            write_log(distort_states(seen, distortion, rng), path)
        else:
            path = folder / "footage.mp4"
            distort_video(seen, self._setup.rate, distortion, path, rng)
        return path

    def _outcome(self, path: Path, message: bytes, steps: int) -> WatchOutcome:
        settings = self._settings
        secret = b"another key" if settings.wrong_key else b""
        measured = measured_watcher(settings.watchers)
        others = [each for each in settings.watchers if each is not measured]
        # Each has the share of the risk that `watch` gives it, so their order decides no verdict.
        for watcher in (measured, *others):
            try:
                sighting = read(Source(path), [watcher], secret, risk=1 / len(settings.watchers))
            except UnreadError:
                continue
            right = sighting.message == message and not settings.wrong_key
            return WatchOutcome(
                right, not right, steps, sighting.bits if watcher is measured else 0.0
            )
        return WatchOutcome(False, False, steps, 0.0)


def measured_watcher(watchers: list[Watcher]) -> Watcher:
    """Return the watcher whose readable bits a sweep reports.

    Watchers find different numbers of bits in the same clip, so their figures are not mixed. The
    one of raw pixels is taken if there is one, since no other reads every kind of distortion.
    """
    return next((each for each in watchers if each.backend.kind == "pixels"), watchers[0])


def _kept(seen: Iterator[Any], path: Path) -> np.ndarray:
    """Return frames or rows as one array. It lies in a file, since an episode may be gigabytes."""
    with path.open("wb") as file:
        for each in map(np.asarray, seen):
            item = each if each.ndim == 3 else each.astype(np.float64)
            file.write(np.ascontiguousarray(item).data)
    return np.memmap(path, item.dtype, "r").reshape(-1, *item.shape)
