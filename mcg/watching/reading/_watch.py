"""Reading a message from footage."""

from collections.abc import Sequence
from typing import Any

from mcg._utils.files import PathLike
from mcg.envs import GameLike
from mcg.watching._backend import Source, Tracker
from mcg.watching._choosing import WatcherLike, watchers_for
from mcg.watching._packing import KeyLike, secret_of
from mcg.watching._watcher import Watcher
from mcg.watching.footage.logs import split_columns
from mcg.watching.reading._sighting import Sighting, read


def watch(
    game: GameLike | Watcher,
    footage: PathLike,
    *,
    agent: Any = None,
    temperature: float | None = None,
    watcher: WatcherLike = None,
    key: KeyLike = None,
    tracker: Tracker | None = None,
    columns: str | Sequence[str | int] | None = None,
    body: str | None = None,
    frame_rate: float | None = None,
    progress: bool = False,
) -> Sighting:
    """Read a broadcast, or raise `UnreadError`. A wrong message has a chance of at most 2**-32.

    That bound holds over all the watchers, starts and clocks that are tried.

    Args:
        game: A bundled game, a TOML file, a Gymnasium id or an environment. Or a watcher, or
            its folder, which needs no game.
        footage: A log of states if it ends in .csv, .tsv, .txt or .tum, or a ROS bag. Anything
            else is a video, or a folder of its frames.
        agent: The one that played, which chooses or checks the watcher.
        temperature: For a model that is given as `agent`, as in `mcg.load_agent`.
        watcher: One from `train_watcher`, or its folder. The default is each bundled one.
        key: The sender's `mcg.stego.Key`, or its file.
        tracker: The function that the watcher was trained with, unless it is built in.
        columns: Those of a log that hold the observation, in order: names, positions from 1, or
            ranges. They may be in one string, as in "x,v,4-5".
        body: The rigid body or topic to read, in a file of poses that has several.
        frame_rate: The frames a second at which a video was filmed, if its file does not say.
        progress: Show a bar on standard error.
    """
    source = Source(footage, tracker, split_columns(columns), body, frame_rate)
    watchers = watchers_for(game, source, agent, temperature, watcher)
    return read(source, watchers, secret_of(key), progress)
