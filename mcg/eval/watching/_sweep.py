"""Error rates of watching, over message sizes and distortions.

Each game is a broadcast that is distorted in several ways, and read each time.
"""

import math
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from mcg._legacy.journals import format_1_watch_keys
from mcg._portable import checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.envs import GameSetup, find_game
from mcg.eval._plan import Plan, check_base_game
from mcg.eval._run import Key, Run, as_list
from mcg.eval._statistics import Row, estimate
from mcg.eval.watching._distortions import (
    Distortion,
    distort_states,
    distort_video,
    distortions_named,
)
from mcg.priors import BYTES
from mcg.watching import (
    Packet,
    Source,
    UnreadError,
    View,
    Watcher,
    play_broadcast,
    read,
    steps_needed,
    watchers_to_try,
    write_log,
)

_LATEST_START = 1200  # In steps. A clip starts anywhere before this.
_MARGIN = 1.5  # Without a given length, play lasts this many times a watcher's estimate.
_MAX_EPISODE_STEPS = 30_000  # For environments whose episodes never end.


def watch_sweep(
    game: PathLike,
    view: View,
    *,
    sizes: Sequence[int] = (8,),
    distortions: Sequence[str] = ("none",),
    games: int = 100,
    seconds: float | None = None,
    episodes: int | None = None,
    wrong_key: bool = False,
    agent: Any = None,
    temperature: float | None = None,
    watcher: Watcher | PathLike | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    journal: PathLike | None = None,
    resume: bool = False,
    per_game: PathLike | None = None,
    progress: bool = False,
) -> list[Row]:
    """Broadcast random bytes in `games` games for each size, distort the footage, and read it.

    Args:
        game: A bundled game, a TOML file or a Gymnasium id.
        view: "states" or "video".
        sizes: Of the messages, in bytes.
        distortions: Names with optional strengths, such as "mirror" or "crop-0.85", or "all".
        games: Broadcasts a row. All distortions start from the same ones.
        seconds: Read only a clip of this length, from a random start.
        episodes: Read so many whole episodes. With neither, they last 1.5 times as long as the
            watcher expects to need.
        wrong_key: Read with another key than the sender's, so that any message is a wrong one.
        agent: Any form that `load_agent` takes. The default is the game's own.
        temperature: For a model that is given as `agent`, as in `load_agent`.
        watcher: As for `mcg.watch`. It must need no tracker of the user's.
        seed: The rows depend on it, and not on where the games are played.
        jobs: Local processes.
        scheduler: A Dask scheduler's address, to use in place of local processes.
        journal: A file that keeps finished games for later calls.
        resume: As for `sweep`.
        per_game: A CSV file, which gets a row for each reading.
        progress: Show a progress bar on standard error.

    Returns:
        One dict for each size and distortion. `error_rate` counts messages that were not read, and
        has a 95% interval under `error_rate_ci`. `wrong_messages` is a count. `readable_bits` are
        those of one watcher, as a mean over the games that it read, and `watcher` names its kind:
        "pixels" if such a watcher is tried, and otherwise "features".
    """
    if view not in get_args(View):
        raise McgError(f"the view is states or video, not {view!r}")
    sizes, kinds = as_list(sizes), distortions_named(as_list(distortions), view)
    if min(games, jobs, len(sizes), len(kinds)) < 1 or min(sizes) < 0:
        raise McgError("a sweep needs at least one game, job, size and distortion")
    if seconds is not None and episodes is not None:
        raise McgError("give the footage's length in seconds or in episodes, not both")
    if not all(0 < each < math.inf for each in (seconds, episodes) if each is not None):
        raise McgError("the footage's length must be finite and above 0")
    Packet.of(np.random.default_rng(0).bytes(max(sizes)))  # This refuses a size that is too large.
    run, spec = Run(games, jobs, scheduler, journal, resume, per_game, progress), find_game(game)
    check_base_game(spec)
    policy = GameSetup(spec, agent, temperature).agent
    watchers = watchers_to_try(spec, None if agent is None else policy, watcher, view)
    seconds = None if seconds is None else float(seconds)  # 30 and 30.0 must give one key.
    settings = WatchSettings(view, watchers, seconds, episodes, wrong_key)
    worker = partial(WatchWorker, settings)
    plan = Plan(spec, (policy,), BYTES, {}, checked_seed(seed), worker)

    seen = view, [each.fingerprint for each in watchers], seconds, episodes, wrong_key
    conditions = [WatchCondition(int(size), kind) for size in sizes for kind in kinds]
    subjects = [plan.agent_subject(policy, agent, temperature)]
    keys = {each: Key([seen, each], subjects) for each in conditions}
    old_keys = partial(format_1_watch_keys, plan, seen, conditions)
    outcomes = run.play(plan, None, keys, WatchOutcome, old_keys)
    labels = {each: {"distortion": str(each.distortion), "bytes": each.bytes} for each in keys}
    measured = {"watcher": _measured_watcher(watchers).backend.kind}
    return run.rows(plan, labels, outcomes, lambda _, each: _measures(each) | measured)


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
        bits: The readable bits of `_measured_watcher`, or 0 if that one read no message.
    """

    right: bool
    wrong: bool
    steps: int
    bits: float

    def per_game(self) -> Row:
        """Return the reading's own row."""
        flags = {"error": int(not self.right), "wrong_message": int(self.wrong)}
        return flags | {"steps": self.steps, "readable_bits": self.bits or None}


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
        self._env = plan.game.make_env(mode)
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
        settings, packet = self._settings, Packet.of(message)
        with closing(play_broadcast(self._setup, settings.view, packet, seed)) as steps:
            if settings.seconds:
                start = int(np.random.default_rng([seed, 8]).integers(_LATEST_START))
                stop = start + math.ceil(settings.seconds * self._setup.rate)
                yield from (step.seen for step in islice(steps, start, stop))
                return
            least = 0 if settings.episodes else _MARGIN * steps_needed(packet, settings.watchers[0])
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
        measured = _measured_watcher(settings.watchers)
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


def _measured_watcher(watchers: list[Watcher]) -> Watcher:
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


def _measures(outcomes: list[WatchOutcome]) -> Row:
    right, wrong, steps, bits = np.array(outcomes, np.float64).T
    measured_bits = bits[(right > 0) & (bits != 0)]
    return {
        "games": len(outcomes),
        "read": int(right.sum()),
        "wrong_messages": int(wrong.sum()),
        **estimate("error_rate", 1 - right, is_rate=True),
        "mean_steps": float(steps.mean()),
        "readable_bits": float(measured_bits.mean()) if len(measured_bits) else None,
    }
