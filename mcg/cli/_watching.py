"""The `broadcast`, `watch` and `train-watcher` commands."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Context, Option

from mcg._utils.errors import McgError
from mcg._utils.plugins import load_object
from mcg.cli import _options as options
from mcg.cli._streams import (
    check_output,
    interactive,
    log_files,
    read_message,
    report,
    write_output,
)

Key = Annotated[Path | None, Option(help="A key file from `mcg stego keygen`.")]
Watcher = Annotated[
    str | None, Option(help="A folder from `mcg train-watcher`, if none is bundled for the agent.")
]
Tracker = Annotated[
    str | None,
    Option(help="FILE.py:NAME or module:NAME, a function from a frame to a few numbers."),
]
GameOrWatcher = Annotated[
    str, Argument(help="A game, as for `broadcast`, or a folder from `mcg train-watcher`.")
]
Footage = Annotated[
    Path,
    Argument(
        help="A video, a folder of frames, a log (CSV, TUM) or a ROS bag. - is a log on standard "
        "input."
    ),
]
Columns = Annotated[
    str | None, Option(help="A log's columns to read: names or positions, as in x,v,4-5.")
]
Body = Annotated[
    str | None, Option(help="The rigid body or topic to read, in a file of poses with several.")
]
FrameRate = Annotated[
    float | None,
    Option(help="The frames a second at which a video was filmed, if its file does not say."),
]
_NOISE = "The most noise in states, as a share of each column's standard deviation."
Noise = Annotated[float, Option("--observation-noise", "--noise", help=_NOISE)]

# These parameters of `train-watcher` do not go with --recording.
_FOR_SIMULATION = ("game", "view", "agent", "tracker", "steps", "observation_noise", "temperature")


def broadcast(
    game: options.Game,
    output: Annotated[
        Path, Option("--output", "-o", help="The footage: .mp4 for video, or .csv for states.")
    ],
    text: options.Text = None,
    file: options.File = None,
    agent: options.Agent = None,
    key: Key = None,
    episodes: Annotated[
        int | None, Option(help="How many to play. By default, as many as the message needs.")
    ] = None,
    seed: options.Seed = None,
    watcher: Watcher = None,
    tracker: Tracker = None,
    crf: Annotated[int, Option(help="The video's loss of quality, from 0 to 51.")] = 18,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Play a game so that a message can be read by watching it."""
    import mcg.watching

    check_output(output, file, key)
    played = mcg.watching.broadcast(
        game,
        read_message(text, file),
        output,
        agent=agent,
        temperature=temperature,
        key=key,
        episodes=episodes,
        seed=seed,
        watcher=watcher,
        tracker=load_tracker(tracker),
        crf=crf,
        progress=interactive(),
    )
    count, mean = len(played.returns), sum(played.returns) / len(played.returns)
    summary = f"Wrote {output}: {count:,} episode{'s' * (count > 1)}, {played.steps:,} steps"
    summary += f", {'mean ' * (count > 1)}return {mean:g}."
    if played.readable:
        enough = min(played.needed_steps or 0, played.steps)
        summary += f" The message reads back, and needs about {enough:,} steps in a row."
    if played.new_watcher:
        summary += " No watcher is bundled for it, so a reader needs one from `mcg train-watcher`."
    report(summary)


def watch(
    game: GameOrWatcher,
    footage: Footage,
    output: options.MessageOutput = None,
    agent: options.Agent = None,
    watcher: Watcher = None,
    key: Key = None,
    tracker: Tracker = None,
    columns: Columns = None,
    body: Body = None,
    frame_rate: FrameRate = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Read a broadcast from footage. Nothing is written unless it is verified."""
    import mcg.watching

    check_output(output, footage, key)
    with log_files(footage) as (path,), notes_reported():
        sighting = mcg.watching.watch(
            game,
            path,
            agent=agent,
            temperature=temperature,
            watcher=watcher,
            key=key,
            tracker=load_tracker(tracker),
            columns=columns,
            body=body,
            frame_rate=frame_rate,
            progress=interactive(),
        )
    write_output(sighting.message, output)


def train_watcher(
    context: Context,
    output: Annotated[Path, Option("--output", "-o", help="The watcher's folder.")],
    game: Annotated[str | None, Argument(help="The game to simulate, if any.")] = None,
    view: Annotated[
        Literal["states", "video"] | None, Option(help="What the watcher will see of the game.")
    ] = None,
    agent: options.Agent = None,
    tracker: Tracker = None,
    steps: Annotated[
        int | None, Option(help="How many to simulate: 100,000, or 50,000 for raw pixels.")
    ] = None,
    observation_noise: Noise = 0.25,
    seed: options.FixedSeed = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing watcher.")] = False,
    temperature: options.Temperature = None,
    recording: Annotated[
        list[Path] | None, Option(help="In place of a game: a log of a robot. Give any number.")
    ] = None,
    signal: Annotated[
        list[Path] | None, Option(help="For each recording, the `mcg signal` that it played.")
    ] = None,
    rate: Annotated[float | None, Option(help="The robot's control steps a second.")] = None,
    columns: Columns = None,
    body: Body = None,
    quiet: options.Quiet = False,
) -> None:
    """Train a watcher, by simulating any game and agent, or from recordings of a robot."""
    import mcg.watching

    if recording or signal:
        if ignored := options.first_given(context, _FOR_SIMULATION):
            raise McgError(f"a watcher that is trained from recordings takes no {ignored}")
        _train_from_recordings(
            recording or [], signal or [], output, rate, columns, body, seed, overwrite
        )
        return
    if game is None or view is None:
        raise McgError("give a game and --view, or else --recording, --signal and --rate")
    if ignored := options.first_given(context, ("rate", "columns", "body")):
        raise McgError(f"a watcher that is trained by simulation takes no {ignored}")
    watcher = mcg.watching.train_watcher(
        game,
        output,
        view=view,
        agent=agent,
        temperature=temperature,
        tracker="built-in" if tracker == "built-in" else load_tracker(tracker),
        steps=steps,
        observation_noise=observation_noise,
        seed=seed,
        overwrite=overwrite,
        progress=interactive(),
    )
    report(f"Wrote {output}: {watcher.bits:.3f} readable bits a step.")


def _train_from_recordings(
    recordings: list[Path],
    signals: list[Path],
    output: Path,
    rate: float | None,
    columns: str | None,
    body: str | None,
    seed: int,
    overwrite: bool,
) -> None:
    import mcg.watching

    if len(recordings) != len(signals):
        raise McgError(
            f"give one --signal for each --recording, not {len(signals)} for {len(recordings)}"
        )
    if rate is None:
        raise McgError("give the robot's control steps a second as --rate")
    with log_files(*recordings, *signals) as paths, notes_reported():
        watcher = mcg.watching.train_watcher_from_recordings(
            list(zip(paths[: len(signals)], paths[len(signals) :], strict=True)),
            output,
            rate=rate,
            columns=columns,
            body=body,
            seed=seed,
            overwrite=overwrite,
            progress=interactive(),
        )
    report(f"Wrote {output}. {watcher.backend.card().rstrip()}")


@contextmanager
def notes_reported() -> Iterator[None]:
    """Tell the user how footage was read: after the work, or else within its error's one line."""
    logger, records = logging.getLogger("mcg.watching"), BufferingHandler(sys.maxsize)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(records)

    def notes() -> list[str]:
        return list(dict.fromkeys(record.getMessage() for record in records.buffer))

    try:
        yield
    except McgError as error:
        raise McgError(". ".join([str(error), *notes()])) from error
    finally:
        logger.removeHandler(records)
        logger.setLevel(level)
    for note in notes():
        report(f"{note}.")


def load_tracker(reference: str | None) -> Any:
    """Import the function that --tracker names, if it is given."""
    return None if reference is None else load_object(reference, "tracker")
