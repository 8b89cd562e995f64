"""The commands that send through the record of a game: `send`, `receive`, `demo` and `list`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import mcg
from mcg._utils.errors import McgError
from mcg._utils.progress import ticking
from mcg.cli import _options as options
from mcg.cli._options import Writes
from mcg.cli._streams import interactive, read_message, report, write_output

if TYPE_CHECKING:
    from mcg.games import Step
    from mcg.meme import Trajectory

_Key = Annotated[Path | None, Option(help="A file from `mcg stego keygen`, for a secret message.")]
_Whiten = Annotated[
    bool, Option(help="Make every single message follow the policy. The paper does not.")
]


def send(
    game: options.Game,
    output: Annotated[
        Path, Option("--output", "-o", help="The trajectory file to write."), Writes.FILE
    ],
    text: options.Text = None,
    file: options.File = None,
    agent: options.Agent = None,
    prior: options.Prior = None,
    coupler: options.Coupler = "arimec",
    seed: options.Seed = None,
    video: options.Video = None,
    key: _Key = None,
    whiten: _Whiten = True,
    noise: Annotated[
        float | None,
        Option(help="The chance that the executed action is uniform. By default, the agent's."),
    ] = None,
    states_only: options.StatesOnly = None,
    dynamics: options.Dynamics = None,
    prompt: options.Prompt = None,
    top_k: options.TopK = None,
    top_p: options.TopP = None,
    prior_temperature: options.PriorTemperature = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Play a game so that its actions carry a message."""
    from tqdm import tqdm

    if key and prior is None and (prompt, top_k, top_p, prior_temperature) != (None,) * 4:
        raise McgError("with a key, only --prior turns compression on, so its settings need it")
    message = read_message(text, file)
    model = options.language_model(prior, prompt, top_k, prior_temperature, top_p)
    loaded = mcg.load(
        game,
        agent=agent,
        prior=model,
        coupler=coupler,
        key=key,
        whiten=whiten,
        noise=noise,
        states_only=states_only,
        dynamics=dynamics,
        temperature=temperature,
    )
    usage = _SendReport()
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
    key: _Key = None,
    dynamics: options.Dynamics = None,
    temperature: options.Temperature = None,
    quiet: options.Quiet = False,
) -> None:
    """Read the message from a trajectory. Nothing is written unless it is verified."""
    guess = mcg.receive(
        trajectory,
        agent=agent,
        prior=prior,
        coupler=coupler,
        key=key,
        dynamics=dynamics,
        temperature=temperature,
        progress=interactive(),
    )
    write_output(guess.message, output)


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
    agent: options.Agent = None,
    prior: options.Prior = None,
    coupler: options.Coupler = "arimec",
    whiten: _Whiten = True,
    seed: options.FixedSeed = 0,
    video: options.Video = None,
    quiet: options.Quiet = False,
) -> None:
    """Send a sentence, and watch the receiver's guess sharpen."""
    loaded = mcg.load(game, agent=agent, prior=prior, coupler=coupler, whiten=whiten)
    receiver, usage = loaded.receiver(seed=seed), _SendReport()
    write_output(f"Sending {text!r} through {loaded.name}.\n\n{_HEADING}\n", None)
    steps, verified = 0, False

    def follow(step: "Step") -> None:
        nonlocal steps, verified
        usage.add(step)
        step.show_to(receiver)
        steps += 1
        if not verified and (step.delivered or steps % _STEPS_A_LINE == 0):
            guess = receiver.guess()
            verified = guess.verified
            belief = "verified" if verified else f"{guess.probability:.2f}"
            write_output(f"{steps:5}  {belief:>11}  {guess.message!r}\n", None)

    trajectory = loaded.send(text, seed=seed, video=video, on_step=follow)
    received = mcg.receive(trajectory, agent=loaded.agent, prior=prior, coupler=coupler).message
    write_output(f"\nReceived {received!r}\n{usage.summary(trajectory)}\n", None)


def list_bundled() -> None:
    """List the bundled games, agents, watchers, priors and couplers."""
    from mcg.agents import bundled_agents
    from mcg.coupling import COUPLERS
    from mcg.envs import bundled_games, find_game
    from mcg.priors import BYTES
    from mcg.priors.models import bundled_models, downloadable_models
    from mcg.watching import bundled_watchers

    print("Games")
    for name in bundled_games():
        print(f"  {name:10}{find_game(name).description}")
    downloads = [f"{name} ({size} MB download)" for name, size in downloadable_models().items()]
    groups = {
        "Agents": bundled_agents(),
        "Watchers": bundled_watchers(),
        "Priors": [*bundled_models(), BYTES, *downloads],
        "Couplers": COUPLERS,
    }
    for title, names in groups.items():
        print(f"{title}\n  {', '.join(names)}")


class _SendReport:
    """Follows a send's steps, to say how much of the channel the message took."""

    def __init__(self) -> None:
        self._used: float | None = None
        self._available = 0.0

    def add(self, step: "Step") -> None:
        self._available = step.bits
        if step.delivered and self._used is None:
            self._used = step.bits

    def summary(self, trajectory: "Trajectory") -> str:
        returns = trajectory.returns
        played = f"return {returns[0]:g}"
        if len(returns) > 1:
            mean = sum(returns) / len(returns)
            played = f"{len(returns):,} episodes, mean return {mean:g}, lowest {min(returns):g}"
        return (
            f"{played}, {len(trajectory):,} steps, "
            f"{self._used:,.0f} bits used of {self._available:,.0f} available"
        )
