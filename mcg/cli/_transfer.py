"""The `send` and `receive` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import mcg
from mcg._utils.progress import ticking
from mcg.cli import _options as options
from mcg.cli._send_report import SendReport
from mcg.cli._streams import check_output, interactive, read_message, report, write_output

if TYPE_CHECKING:
    from mcg.games import Step


def send(
    game: options.Game,
    output: Annotated[Path, Option("--output", "-o", help="The trajectory file to write.")],
    text: options.Text = None,
    file: options.File = None,
    agent: options.Agent = None,
    prior: options.Prior = None,
    coupler: options.Coupler = "arimec",
    seed: options.Seed = None,
    video: options.Video = None,
    noise: Annotated[float, Option(help="The chance that the executed action is uniform.")] = 0.0,
    prompt: options.Prompt = None,
    top_k: options.TopK = None,
    top_p: options.TopP = None,
    prior_temperature: options.PriorTemperature = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Play a game so that its actions carry a message."""
    from tqdm import tqdm

    check_output(output, file, video)
    check_output(video, file)
    message = read_message(text, file)
    model = options.language_model(prior, prompt, top_k, prior_temperature, top_p)
    loaded = mcg.load(
        game, agent=agent, prior=model, coupler=coupler, noise=noise, temperature=temperature
    )
    usage = SendReport()
    bar = tqdm(desc="Sending", unit=" steps", leave=False, disable=not interactive())
    with bar, ticking(bar):  # The whole message is scored before the first step.

        def follow(step: "Step") -> None:
            usage.add(step)
            bar.update()

        trajectory = loaded.send(message, seed=seed, video=video, on_step=follow)
    trajectory.save(output)
    report(f"Wrote {output}: {usage.summary(trajectory)}")


def receive(
    trajectory: Annotated[Path, Argument(help="A file from `mcg send`.")],
    output: options.MessageOutput = None,
    agent: options.Agent = None,
    prior: options.Prior = None,
    coupler: Annotated[
        str | None, Option(help="The sender's own coupler, as FILE.py:NAME.")
    ] = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Read the message from a trajectory. Nothing is written unless it is verified."""
    check_output(output, trajectory)
    guess = mcg.receive(
        trajectory,
        agent=agent,
        prior=prior,
        coupler=coupler,
        temperature=temperature,
        progress=interactive(),
    )
    write_output(guess.message, output)
