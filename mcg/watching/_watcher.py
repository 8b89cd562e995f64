"""A watcher, its folder, and the choice of the watchers that fit a game and its footage.

A watcher is an inverse dynamics model, from what is seen around a step to its uniform variate.
"""

import json
import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, data_folder
from mcg._utils.folders import FolderKind
from mcg.envs import GameLike, GameSetup, find_game
from mcg.watching._backend import Backend, Source, Trained, kind_of
from mcg.watching._playing import View, identify
from mcg.watching.features import FeatureBackend
from mcg.watching.footage import LOG_SUFFIXES, frame_files, is_bag
from mcg.watching.motion import MotionBackend
from mcg.watching.pixels import PixelBackend

FOLDERS = FolderKind("watcher", format=2)
_BACKENDS: dict[str, type[Backend]] = {
    "features": FeatureBackend,
    "motion": MotionBackend,
    "pixels": PixelBackend,
}
"""Each kind of watcher, by the name in its watcher.json."""


@dataclass(frozen=True, eq=False)
class Watcher:
    """Reads one view of one agent in one game, or one kind of robot.

    Get one from `train_watcher`, `train_watcher_from_recordings` or `Watcher.load`.

    Attributes:
        view: "states" or "video".
        bits: The readable bits a step, on noisy or compressed play that it was not trained on.
            They are a lower bound on the mutual information between a step's variates and footage.
    """

    view: View
    bits: float
    _config: dict[str, Any] = field(repr=False)
    _tensors: dict[str, np.ndarray] = field(repr=False)

    @classmethod
    def load(cls, folder: PathLike) -> "Watcher":
        """Read a watcher's folder."""
        return FOLDERS.read(folder, cls._checked)

    @classmethod
    def _checked(cls, config: dict[str, Any], tensors: dict[str, np.ndarray]) -> "Watcher":
        if config.pop("hash") != _hash(config, tensors):
            raise ValueError("its files are not as they were written")
        return cls(config.pop("view"), config.pop("bits"), config, tensors)

    def save(self, folder: PathLike) -> None:
        """Write the watcher's folder atomically."""
        config = self._config | {"format": FOLDERS.format, "view": self.view, "bits": self.bits}
        config["hash"] = _hash(config, self._tensors)
        lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in config.items())
        card = f"# A watcher of {self.view}\n\n{self.backend.card()}"
        FOLDERS.write(folder, f"{{\n{lines}\n}}", self._tensors, card)

    @property
    def fingerprint(self) -> str:
        """A hash of its description and its weights.

        :meta private:
        """
        return _hash(self._config | {"format": None}, self._tensors)

    @cached_property
    def backend(self) -> Backend:
        """What reads footage for it.

        :meta private:
        """
        kind = kind_of(self._config)
        if kind not in _BACKENDS:
            raise McgError("the watcher is of a newer kind; upgrade markov-coding-games")
        return _BACKENDS[kind](self._config | {"bits": self.bits}, self._tensors)


def watcher_of(view: View, trained: Trained) -> Watcher:
    """Make a watcher of what training returned."""
    return Watcher(view, round(max(trained.bits, 0.0), 4), trained.config, trained.tensors)


def _hash(config: dict[str, Any], tensors: dict[str, np.ndarray]) -> str:
    return fingerprint_of(config, *(tensors[name].tobytes() for name in sorted(tensors)))


WatcherLike = Watcher | PathLike | None


def bundled_watchers() -> list[str]:
    """Return the names of the watchers that ship with the package."""
    descriptions = data_folder("watching").glob(f"*/{FOLDERS.description}")
    return sorted(path.parent.name for path in descriptions)


def find_watcher(watcher: WatcherLike, setup: GameSetup, view: View) -> Watcher | None:
    """Return the watcher that was given if it fits, or else the bundled one if there is one."""
    return next(iter(_suitable(watcher, setup, view)), None)


def watchers_for(
    game: GameLike | Watcher,
    source: Source,
    agent: Any,
    temperature: float | None,
    watcher: WatcherLike,
) -> list[Watcher]:
    """Check the arguments that `watch` and `detect` share, and return the watchers to try."""
    is_log = Path(source.path).suffix.lower() in LOG_SUFFIXES or is_bag(source.path)
    view: View = "states" if is_log else "video"
    if isinstance(game, str | Path) and Path(game).expanduser().is_dir() and _is_no_game(game):
        game = Watcher.load(Path(game).expanduser())
    if isinstance(game, Watcher):
        if (agent, temperature, watcher) != (None, None, None):
            raise McgError("a watcher in place of the game takes no agent, temperature or watcher")
        if (game.view, view) == ("video", "states"):
            raise McgError(f"the watcher reads video, and {source.path} is a log")
        watchers = [game]
    else:
        if temperature is not None:
            agent = GameSetup(game, agent, temperature).agent
        watchers = watchers_to_try(game, agent, watcher, view)
    _check_options(source, watchers[0].view)
    # If a tracker is given, a bundled watcher that takes none is not the one meant.
    with_trackers = [each for each in watchers if each.backend.config.get("tracker")]
    return with_trackers if source.tracker and with_trackers else watchers


def _check_options(source: Source, view: View) -> None:
    if view == "states":
        if source.frame_rate is not None:
            raise McgError("a frame rate is for video, not for a log of states")
        return
    if source.columns is not None:
        raise McgError("columns are for a log of states, not for video")
    if source.body is not None:
        raise McgError("a body is for a log of poses, not for video")
    if source.frame_rate is not None and not 0 < source.frame_rate < math.inf:
        raise McgError(f"the frame rate must be a positive number, not {source.frame_rate}")
    if source.frame_rate is None and Path(source.path).is_dir() and frame_files(source.path):
        warnings.warn(
            f"each picture in {source.path} is taken as one step; if they were filmed at another "
            "rate, give it with --frame-rate",
            stacklevel=4,
        )


def _is_no_game(folder: PathLike) -> bool:
    """A folder may bear the name of a game, which it then does not hide."""
    try:
        find_game(folder)
    except McgError:
        return True
    return False


def watchers_to_try(game: GameLike, agent: Any, watcher: WatcherLike, view: View) -> list[Watcher]:
    """Return the watchers that may read a game's footage, from the likeliest down.

    Footage does not name its agent, and a later release may give a game another. So unless an agent
    is chosen, the watchers of all bundled agents are tried after that of the game's own.
    """
    if agent is None and watcher is not None:
        return [_checked(watcher, identify(game), view, None)]
    bundled = [each for each in _bundled() if not _mismatch(each, identify(game), view, None)]
    default = None if isinstance(game, gym.Env) else find_game(game).agent
    if agent is None and not bundled and default is None:
        raise McgError(
            f"no watcher of {view} is bundled for this game; pass one from `mcg train-watcher` as "
            "--watcher, or as watcher= in Python"
        )
    if agent is None and default in (None, *(each.backend.agent["name"] for each in bundled)):
        return sorted(bundled, key=lambda each: each.backend.agent["name"] != default)
    setup = GameSetup(game, agent)
    found = _suitable(watcher, setup, view)
    if not found:
        raise McgError(no_watcher(setup, view))
    return found


def _suitable(watcher: WatcherLike, setup: GameSetup, view: View) -> list[Watcher]:
    game = identify(setup.source)
    if watcher is not None:
        return [_checked(watcher, game, view, setup)]
    return [each for each in _bundled() if not _mismatch(each, game, view, setup)]


def _checked(
    watcher: Watcher | PathLike, game: dict[str, Any], view: View, setup: GameSetup | None
) -> Watcher:
    """Load a watcher, unless it is for another game, view or (given a setup) agent."""
    if not isinstance(watcher, Watcher):
        home = data_folder("watching") if watcher in bundled_watchers() else Path()
        watcher = Watcher.load(home / Path(watcher).expanduser())
    cause = _mismatch(watcher, game, view, setup)
    if cause:
        raise McgError(f"the watcher {cause}; train another with `mcg train-watcher`")
    return watcher


def no_watcher(setup: GameSetup, view: View) -> str:
    """Say how to get a watcher."""
    return (
        f"no watcher of {view} is bundled for the agent {setup.agent.name} in {setup.name}; train "
        f"one with `mcg train-watcher --view {view}`, for the same game and agent, and pass it "
        "as --watcher"
    )


def _bundled() -> list[Watcher]:
    return [Watcher.load(data_folder("watching") / name) for name in bundled_watchers()]


def _mismatch(watcher: Watcher, game: dict[str, Any], view: View, setup: GameSetup | None) -> str:
    own, agent = watcher.backend.game, watcher.backend.agent
    if not own:
        return "was trained from recordings, so give its folder in place of the game"
    if own["environment"] != game["environment"]:
        return f"was trained in {own['environment']}, not {game['environment']}"
    if None not in (own["options"], game["options"]) and own["options"] != game["options"]:
        return f"was trained with the options {own['options']}, not {game['options']}"
    if watcher.view != view:
        return f"reads {watcher.view}, and this footage is {view}"
    if setup and setup.fingerprint != agent["fingerprint"]:
        return (
            f"was trained on the agent {agent['name']} ({agent['fingerprint']}), "
            f"not {setup.agent.name} ({setup.fingerprint})"
        )
    return ""
