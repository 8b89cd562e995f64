"""The `broadcast`, `watch` and `train-watcher` commands."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from mcg._plugins import load_object
from mcg.cli import _options as options
from mcg.cli._streams import check_output, interactive, read_message, report, write_output

Key = Annotated[Path | None, Option(help="A key file from `mcg stego keygen`.")]
Watcher = Annotated[
    str | None, Option(help="A folder from `mcg train-watcher`, if none is bundled for the agent.")
]
Tracker = Annotated[
    str | None,
    Option(help="FILE.py:NAME or module:NAME, a function from a frame to a few numbers."),
]
_NOISE = "The most noise in states, as a share of each number's spread."
Noise = Annotated[float, Option("--observation-noise", "--noise", help=_NOISE)]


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
        tracker=_tracker(tracker),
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
    game: options.Game,
    footage: Annotated[
        Path, Argument(help="A video (MP4, WebM or GIF), or a log of states (CSV).")
    ],
    output: options.MessageOutput = None,
    agent: options.Agent = None,
    watcher: Watcher = None,
    key: Key = None,
    tracker: Tracker = None,
    columns: Annotated[
        str | None,
        Option(help="A log's columns that hold the observation: names or places, as in x,v,4-5."),
    ] = None,
    temperature: options.Temperature = None,
) -> None:
    """Read a broadcast from footage of a game. Nothing is written unless it is verified."""
    import mcg.watching

    check_output(output, footage, key)
    sighting = mcg.watching.watch(
        game,
        footage,
        agent=agent,
        temperature=temperature,
        watcher=watcher,
        key=key,
        tracker=_tracker(tracker),
        columns=columns,
        progress=interactive(),
    )
    write_output(sighting.message, output)


def train_watcher(
    game: options.Game,
    view: Annotated[Literal["states", "video"], Option(help="What the watcher will see.")],
    output: Annotated[Path, Option("--output", "-o", help="The watcher's folder.")],
    agent: options.Agent = None,
    tracker: Tracker = None,
    steps: Annotated[int, Option(help="How many steps to simulate.")] = 100_000,
    observation_noise: Noise = 0.25,
    seed: Annotated[int, Option(help="The same seed repeats the run.")] = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing watcher.")] = False,
    temperature: options.Temperature = None,
) -> None:
    """Train a watcher by simulation, to read broadcasts of any game and agent."""
    import mcg.watching

    watcher = mcg.watching.train_watcher(
        game,
        output,
        view=view,
        agent=agent,
        temperature=temperature,
        tracker=_tracker(tracker),
        steps=steps,
        observation_noise=observation_noise,
        seed=seed,
        overwrite=overwrite,
        progress=interactive(),
    )
    report(f"Wrote {output}: {watcher.bits:.3f} readable bits a step.")


def _tracker(reference: str | None) -> Any:
    return None if reference is None else load_object(reference, "tracker")
