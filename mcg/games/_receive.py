"""From a trajectory to its verified message."""

from pathlib import Path
from typing import Any

from tqdm import tqdm

from mcg._legacy.priors import sent_prior
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import showing_progress
from mcg.agents import Agent, bundled_agents
from mcg.agents.adapters import candidate_agents
from mcg.codes import Guess, Key, KeyLike, as_key
from mcg.coupling import COUPLERS, CouplerConfig, CouplerLike, checked_noise
from mcg.games._scheme import Scheme
from mcg.meme import Channel, Dynamics, Header, Table, Trajectory, from_row, load_dynamics
from mcg.priors import (
    BYTES,
    LanguageModel,
    PriorLike,
    describe_prior,
)
from mcg.priors.models import is_safe_to_load

# An error shows at most this much of a guess, or of a name from a file.
_SHOWN_CHARACTERS = 200


class UndeliveredError(McgError):
    """A trajectory holds no verified message.

    Attributes:
        guess: The best partial guess, which is unverified.
    """

    def __init__(self, cause: str, guess: Guess) -> None:
        super().__init__(cause, guess)
        self.guess = guess

    def __str__(self) -> str:
        message = self.guess.message
        if not message:
            return self.args[0]
        more = "..." if len(message) > _SHOWN_CHARACTERS else ""
        return f"{self.args[0]}; unverified best guess: {message[:_SHOWN_CHARACTERS]!r}{more}"


def receive(
    trajectory: Trajectory | PathLike,
    *,
    agent: Any = None,
    prior: PriorLike = None,
    coupler: CouplerLike | None = None,
    key: KeyLike = None,
    dynamics: Dynamics | str | None = None,
    temperature: float | None = None,
    progress: bool = False,
) -> Guess:
    """Read the message from a trajectory. No simulator is needed.

    The header's agent and prior are used if they are on this machine as plain data. The pinned
    priors, gpt2 and distilgpt2, are downloaded if need be. Any other must be given, since a header
    may not choose what is imported, unpickled or downloaded.

    Args:
        trajectory: From `Game.send` or `Trajectory.load`, or the file's path.
        agent: The sender's agent, in any form that `load_agent` takes.
        prior: The sender's prior. Given by name, it takes the header's prompt and settings.
        coupler: The sender's, if it was not a built-in one.
        key: The sender's `mcg.stego.Key` or its file, if it had one.
        dynamics: The sender's, if it was given any.
        temperature: The sender's, for a model.
        progress: Show a progress bar on standard error.

    Returns:
        A verified guess, whose `message` has the type that was sent.

    Raises:
        UndeliveredError: The message is incomplete, fails its check, or has another key.
        McgError: The agent, prior or coupler differs from the sender's, or an action is impossible.
    """
    if not isinstance(trajectory, Trajectory):
        trajectory = Trajectory.load(trajectory)
    header = trajectory.header
    key, channel = _same_key(header, key), _same_channel(trajectory, dynamics)
    config = _same_coupler(header, channel, coupler)
    policy = _same_agent(trajectory, agent, temperature)
    with showing_progress(progress):
        model = _same_prior(header, prior)
    is_whitened = header.get("whitened", False)
    scheme = Scheme(channel, config, model, key, is_whitened, header["format_version"])
    receiver = scheme.receiver(policy, header["seed"])
    steps = tqdm(trajectory.steps(), "Receiving", len(trajectory), False, disable=not progress)
    for observation, action, following, start in steps:
        receiver.observe(observation, action, next_observation=following, episode_start=start)
    guess = receiver.guess()
    if guess.verified:
        return guess
    cause = "the message is incomplete: the trajectory is cut or altered"
    if key is not None:
        cause = "no message under this key: the key is wrong, or the trajectory is cut or altered"
    elif receiver.decoder.rejected and channel.is_exact:
        cause = "the message fails its check: the trajectory is altered"
    if dynamics is not None:
        cause += ", or the dynamics differ from the sender's"
    if policy.fingerprint != header["agent"]["fingerprint"]:  # Only its first output matched.
        cause += ", or the agent's function differs after the first step"
    if config.custom:
        cause += f", or the coupler {config.name} has changed"
    raise UndeliveredError(cause, guess)


def _same_key(header: Header, key: KeyLike) -> Key | None:
    if header.get("keyed") and key is None:
        raise McgError("the trajectory was sent with a key; pass it as --key, or as key= in Python")
    if key is not None and not header.get("keyed"):
        raise McgError("the trajectory was sent without a key, so anyone can have written it")
    return as_key(key)


def _same_channel(trajectory: Trajectory, dynamics: Dynamics | str | None) -> Channel:
    noise, table = checked_noise(trajectory.header["noise"]), trajectory.transitions
    if trajectory.header.get("states_only") and table is None:
        if dynamics is None:
            raise McgError(
                "the trajectory holds states only, and is read with the sender's dynamics; pass "
                "them as --dynamics FILE.py:NAME, or as dynamics= in Python"
            )
        return Channel(noise, load_dynamics(dynamics))
    if dynamics is not None:
        held = "its actions" if table is None else "its game's table"
        raise McgError(f"the trajectory holds {held}, so dynamics have no effect")
    if table is None or not trajectory.header.get("states_only"):
        return Channel(noise)
    if trajectory.observations.ndim != 1 or trajectory.observations.dtype.kind not in "iuV":
        raise McgError("the trajectory has a table, but its observations are no states of one")
    return Channel(noise, Table(table))


def _same_coupler(header: Header, channel: Channel, coupler: CouplerLike | None) -> CouplerConfig:
    sent = header["coupler"]
    if coupler is None and sent not in COUPLERS:
        raise McgError(
            f"the trajectory was sent with the unknown coupler {sent[:_SHOWN_CHARACTERS]!r}; pass "
            "it as --coupler FILE.py:NAME, or as coupler= in Python"
        )
    config = channel.coupler(sent if coupler is None else coupler)
    if config.name != sent:
        raise _differs("coupler", sent, config.name)
    return config


def _same_agent(trajectory: Trajectory, agent: Any, temperature: float | None) -> Agent:
    sent, trusted = trajectory.header["agent"], agent is not None
    if agent is None:
        agent = sent["name"]
        if agent not in bundled_agents() and not _is_local_file(agent, "agent.json"):
            raise _not_named("agent", agent)
    for policy in candidate_agents(agent, sent, temperature=temperature, trusted=trusted):
        if policy.fingerprint_at(from_row(trajectory.observations[0])) == sent["fingerprint"]:
            return policy
    raise _differs("agent", sent["name"], policy.name)


def _same_prior(header: Header, prior: PriorLike) -> LanguageModel | None:
    sent = header["prior"]
    if prior is None:
        prior = name = sent["name"]
        if name != BYTES and (_is_remote(name) or not is_safe_to_load(name)):
            raise _not_named("prior", name)
    model, key = sent_prior(prior, sent, header["format_version"])
    if key is None:
        return model
    part = {"fingerprint": "prior", "tokenizer": "tokenizer"}.get(str(key), f"prior's {key}")
    raise _differs(part, sent["name"], describe_prior(model)["name"])


def _is_remote(name: str) -> bool:
    """On Windows, even looking at such a path contacts another host."""
    return name.replace("\\", "/").startswith(("//", "/?"))


def _is_local_file(folder: str, name: str) -> bool:
    try:
        return not _is_remote(folder) and Path(folder, name).expanduser().is_file()
    except (OSError, RuntimeError):
        return False


def _not_named(part: str, name: str) -> McgError:
    return McgError(
        f"the trajectory was sent with the {part} {name[:_SHOWN_CHARACTERS]!r}, which is not "
        f"found here or is loaded only if you name it; pass it as --{part}, or as {part}= in Python"
    )


def _differs(part: str, sent: str, ours: str) -> McgError:
    return McgError(
        f"the {part} differs from the sender's: the trajectory was sent with {sent!r}, and "
        f"{ours!r} here does not match it"
    )
