"""The commands for video and robots: `broadcast`, `watch`, `train-watcher`, `signal`, `detect`."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import ROUND_CEILING, Decimal, localcontext
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Context, Option

from mcg._utils.errors import McgError
from mcg._utils.plugins import load_object
from mcg.cli import _options as options
from mcg.cli._options import Writes
from mcg.cli._streams import (
    interactive,
    log_files,
    read_message,
    report,
    write_output,
)

_Key = Annotated[Path | None, Option(help="A key file from `mcg stego keygen`.")]
_Watcher = Annotated[
    str | None, Option(help="A folder from `mcg train-watcher`, if none is bundled for the agent.")
]
_Tracker = Annotated[
    str | None,
    Option(help="FILE.py:NAME or module:NAME, a function from a frame to a few numbers."),
]
_GameOrWatcher = Annotated[
    str, Argument(help="A game, as for `broadcast`, or a folder from `mcg train-watcher`.")
]
_Footage = Annotated[
    Path,
    Argument(
        help="A video, a folder of frames, a log (CSV, TUM) or a ROS bag. - is a log on standard "
        "input."
    ),
]
_Columns = Annotated[
    str | None, Option(help="A log's columns to read: names or positions, as in x,v,4-5.")
]
_Body = Annotated[
    str | None, Option(help="The rigid body or topic to read, in a file of poses with several.")
]
_FrameRate = Annotated[
    float | None,
    Option(help="The frames a second at which a video was filmed, if its file does not say."),
]
_NOISE = "The most noise in states, as a share of each column's standard deviation: 0.25."
_Noise = Annotated[float | None, Option(help=_NOISE)]

# These parameters of `train-watcher` do not go with --recording.
_FOR_SIMULATION = ("game", "view", "agent", "tracker", "steps", "observation_noise", "temperature")


def broadcast(
    game: options.Game,
    output: Annotated[
        Path,
        Option("--output", "-o", help="The footage: .mp4 for video, or .csv for states."),
        Writes.FILE,
    ],
    text: options.Text = None,
    file: options.File = None,
    agent: options.Agent = None,
    key: _Key = None,
    episodes: Annotated[
        int | None, Option(help="How many to play. By default, as many as the message needs.")
    ] = None,
    seed: Annotated[
        int | None, Option(help="Repeats the run. With a key, it fixes only the environment.")
    ] = None,
    watcher: _Watcher = None,
    tracker: _Tracker = None,
    crf: Annotated[
        int | None, Option(help="A video's loss of quality, from 0 to 51. By default 18.")
    ] = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Play a game so that a message can be read by watching it."""
    import mcg.watching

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
        tracker=_load_tracker(tracker),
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
    game: _GameOrWatcher,
    footage: _Footage,
    output: options.MessageOutput = None,
    agent: options.Agent = None,
    watcher: _Watcher = None,
    key: _Key = None,
    tracker: _Tracker = None,
    columns: _Columns = None,
    body: _Body = None,
    frame_rate: _FrameRate = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Read a broadcast from footage. Nothing is written unless it is verified."""
    import mcg.watching

    with log_files(footage) as (path,), _notes_reported():
        sighting = mcg.watching.watch(
            game,
            path,
            agent=agent,
            temperature=temperature,
            watcher=watcher,
            key=key,
            tracker=_load_tracker(tracker),
            columns=columns,
            body=body,
            frame_rate=frame_rate,
            progress=interactive(),
        )
    write_output(sighting.message, output)


def train_watcher(
    context: Context,
    output: Annotated[Path, Option("--output", "-o", help="The watcher's folder."), Writes.FOLDER],
    game: Annotated[str | None, Argument(help="The game to simulate, if any.")] = None,
    view: Annotated[
        Literal["states", "video"] | None, Option(help="What the watcher will see of the game.")
    ] = None,
    agent: options.Agent = None,
    tracker: _Tracker = None,
    steps: Annotated[
        int | None, Option(help="How many to simulate: 100,000, or 50,000 for raw pixels.")
    ] = None,
    observation_noise: _Noise = None,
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
    columns: _Columns = None,
    body: _Body = None,
    quiet: options.Quiet = False,
) -> None:
    """Train a watcher, by simulating any game and agent, or from recordings of a robot."""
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

    import mcg.watching

    watcher = mcg.watching.train_watcher(
        game,
        output,
        view=view,
        agent=agent,
        temperature=temperature,
        tracker="built-in" if tracker == "built-in" else _load_tracker(tracker),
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
    if len(recordings) != len(signals):
        raise McgError(
            f"give one --signal for each --recording, not {len(signals)} for {len(recordings)}"
        )
    if rate is None:
        raise McgError("give the robot's control steps a second as --rate")

    import mcg.watching

    with log_files(*recordings, *signals) as paths, _notes_reported():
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
def _notes_reported() -> Iterator[None]:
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


def _load_tracker(reference: str | None) -> Any:
    """Import the function that --tracker names, if it is given."""
    return None if reference is None else load_object(reference, "tracker")


def signal(
    dimensions: Annotated[int, Option(help="How many numbers an action has.")],
    steps: Annotated[int, Option(help="How many control steps. 65536 loop without a seam.")],
    output: Annotated[Path, Option("--output", "-o", help="The CSV file."), Writes.FILE],
    text: options.Text = None,
    file: options.File = None,
    key: _Key = None,
    seed: Annotated[int | None, Option(help="Repeats a signal that has no key.")] = None,
) -> None:
    """Write a message as standard normal noise, which any controller adds to its actions."""
    import mcg.watching

    message = read_message(text, file)
    mcg.watching.signal(message, output, dimensions=dimensions, steps=steps, key=key, seed=seed)
    report(f"Wrote {output}: {steps:,} steps of {dimensions} numbers, each from -3 to 3.")


def detect(
    game: _GameOrWatcher,
    footage: _Footage,
    text: options.Text = None,
    file: Annotated[
        Path | None, Option("--file", help="A file with the message. - is standard input.")
    ] = None,
    key: _Key = None,
    level: Annotated[float, Option(help="The greatest p-value that counts as found.")] = 1e-6,
    agent: options.Agent = None,
    watcher: _Watcher = None,
    tracker: _Tracker = None,
    columns: _Columns = None,
    body: _Body = None,
    frame_rate: _FrameRate = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Test footage for a known message. Print a bound on the p-value, and fail above --level."""
    if footage == Path("-") and text is None and file in (None, Path("-")):
        raise McgError("the log is on standard input, so give the message as text or with --file")
    message = read_message(text, file)

    import mcg.watching

    with log_files(footage) as (path,), _notes_reported():
        found = mcg.watching.detect(
            game,
            path,
            message,
            level=level,
            agent=agent,
            temperature=temperature,
            watcher=watcher,
            key=key,
            tracker=_load_tracker(tracker),
            columns=columns,
            body=body,
            frame_rate=frame_rate,
            progress=interactive(),
        )
        with localcontext(prec=3, rounding=ROUND_CEILING):  # A bound stays one only if rounded up.
            write_output(f"{float(+Decimal(found.p_value)):g}\n", None)
        if not found:
            raise McgError(
                f"the message was not detected at the level {level:g}: the footage is too short, "
                "or has another message, another key or no broadcast"
            )
    report("The message was detected. The number is an upper bound on the p-value.")
