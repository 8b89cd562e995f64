"""The `demo` command."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import mcg
from mcg.cli import _options as options
from mcg.cli._send_report import SendReport
from mcg.cli._streams import write_output

if TYPE_CHECKING:
    from mcg.games import Step

# The message, unless the user gives one.
_SENTENCE = (
    "The pole never falls, and yet every push of the cart tells you a little more of this message."
)
_HEADING = " step  probability  receiver's guess"
# The receiver's guess is shown once in this many steps.
_STEPS_A_LINE = 20


def demo(
    text: Annotated[str, Argument(help="The message.")] = _SENTENCE,
    game: Annotated[str, Option(help="The game to play.")] = "CodeCart",
    prior: options.Prior = None,
    coupler: options.Coupler = "arimec",
    seed: options.FixedSeed = 0,
    video: options.Video = None,
    quiet: options.Quiet = False,
) -> None:
    """Send a sentence, and watch the receiver's guess sharpen."""
    loaded = mcg.load(game, prior=prior, coupler=coupler)
    receiver, usage = loaded.receiver(seed=seed), SendReport()
    write_output(f"Sending {text!r} through {loaded.name}.\n\n{_HEADING}\n", None)
    steps, verified = 0, False

    def follow(step: "Step") -> None:
        nonlocal steps, verified
        usage.add(step)
        receiver.observe(step.observation, step.action, episode_start=step.starts_episode)
        steps += 1
        if not verified and (step.delivered or steps % _STEPS_A_LINE == 0):
            guess = receiver.guess()
            verified = guess.verified
            belief = "verified" if verified else f"{guess.probability:.2f}"
            write_output(f"{steps:5}  {belief:>11}  {guess.message!r}\n", None)

    trajectory = loaded.send(text, seed=seed, video=video, on_step=follow)
    received = mcg.receive(trajectory, prior=prior).message
    write_output(f"\nReceived {received!r}\n{usage.summary(trajectory)}\n", None)
