"""The `signal` and `detect` commands."""

from decimal import ROUND_CEILING, Decimal, localcontext
from pathlib import Path
from typing import Annotated

from typer import Option

from mcg._utils.errors import McgError
from mcg.cli import _options as options
from mcg.cli._streams import (
    check_output,
    interactive,
    log_files,
    read_message,
    report,
    write_output,
)
from mcg.cli._watching import (
    Body,
    Columns,
    Footage,
    FrameRate,
    GameOrWatcher,
    Key,
    Tracker,
    Watcher,
    load_tracker,
    notes_reported,
)


def signal(
    dimensions: Annotated[int, Option(help="How many numbers an action has.")],
    steps: Annotated[int, Option(help="How many control steps. 65536 loop without a seam.")],
    output: Annotated[Path, Option("--output", "-o", help="The CSV file.")],
    text: options.Text = None,
    file: options.File = None,
    key: Key = None,
    seed: options.Seed = None,
) -> None:
    """Write a message as standard normal noise, which any controller adds to its actions."""
    import mcg.watching

    check_output(output, file, key)
    message = read_message(text, file)
    mcg.watching.signal(message, output, dimensions=dimensions, steps=steps, key=key, seed=seed)
    report(f"Wrote {output}: {steps:,} steps of {dimensions} numbers, each from -3 to 3.")


def detect(
    game: GameOrWatcher,
    footage: Footage,
    text: options.Text = None,
    file: Annotated[
        Path | None, Option("--file", help="A file with the message. - is standard input.")
    ] = None,
    key: Key = None,
    level: Annotated[float, Option(help="The greatest p-value that counts as found.")] = 1e-6,
    agent: options.Agent = None,
    watcher: Watcher = None,
    tracker: Tracker = None,
    columns: Columns = None,
    body: Body = None,
    frame_rate: FrameRate = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Test footage for a known message. Print a bound on the p-value, and fail above --level."""
    import mcg.watching

    if footage == Path("-") and text is None and file in (None, Path("-")):
        raise McgError("the log is on standard input, so give the message as text or with --file")
    message = read_message(text, file)
    with log_files(footage) as (path,), notes_reported():
        found = mcg.watching.detect(
            game,
            path,
            message,
            level=level,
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
        with localcontext(prec=3, rounding=ROUND_CEILING):  # A bound stays one only if rounded up.
            write_output(f"{float(+Decimal(found.p_value)):g}\n", None)
        if not found:
            raise McgError(
                f"the message was not detected at the level {level:g}: the footage is too short, "
                "or has another message, another key or no broadcast"
            )
    report("The message was detected. The number is an upper bound on the p-value.")
