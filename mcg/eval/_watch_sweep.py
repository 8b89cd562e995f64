"""Error rates of watching, over message sizes and distortions."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

import numpy as np

from mcg._portable import checked_seed, fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.envs import GameSetup, find_game, registration_of
from mcg.eval._plan import Plan
from mcg.eval._run import Run, as_list
from mcg.eval._statistics import Row, estimate
from mcg.eval._watch_trial import (
    WatchCondition,
    WatchOutcome,
    WatchSettings,
    WatchWorker,
    measured_watcher,
)
from mcg.eval.distortions import distortions_named
from mcg.priors import BYTES
from mcg.watching import View, Watcher, pack, watchers_to_try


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
    pack(np.random.default_rng(0).bytes(max(sizes)))  # This refuses a size that is too large.
    spec = find_game(game)
    policy = GameSetup(spec, agent, temperature).agent
    watchers = watchers_to_try(spec, None if agent is None else policy, watcher, view)
    seconds = None if seconds is None else float(seconds)  # 30 and 30.0 must give one key.
    settings = WatchSettings(view, watchers, seconds, episodes, wrong_key)
    registration, worker = registration_of(spec.environment), partial(WatchWorker, settings)
    plan = Plan(spec, registration, (policy,), BYTES, {}, {}, checked_seed(seed), worker=worker)

    # Stored journals rest on these keys.
    played = spec.environment, repr(spec.options), policy.fingerprint, plan.seed
    seen = view, [each.fingerprint for each in watchers], seconds, episodes, wrong_key
    conditions = [WatchCondition(int(size), kind) for size in sizes for kind in kinds]
    keys = {each: fingerprint_of(played, seen, each) for each in conditions}
    run = Run(games, jobs, scheduler, journal, progress)
    outcomes = run.play(plan, None, keys, WatchOutcome, [] if agent is None else [agent])
    measured = measured_watcher(watchers).backend.kind
    return [
        {
            "distortion": str(condition.distortion),
            "bytes": condition.bytes,
            **_measures(each),
            "watcher": measured,
        }
        for condition, each in outcomes.items()
    ]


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
