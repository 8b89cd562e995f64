"""A game with its agent, prior, coupler and channel: all that it takes to send a message."""

import secrets
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from mcg._portable import checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import KeyLike, Message, as_key
from mcg.coupling import CouplerLike
from mcg.envs import ActuatorNoise, GameSetup, Transition
from mcg.games._playing import Step, last_step, play_until_delivered
from mcg.games._scheme import Scheme
from mcg.meme import Channel, Dynamics, Receiver, RecordingSender, Trajectory
from mcg.priors import PriorLike

if TYPE_CHECKING:
    from mcg.watching import Broadcast, Broadcaster, Sighting


class Game:
    """Sends or broadcasts messages through an environment. Get one from `load`.

    Attributes:
        name: The game's name.
        agent: The policy.
    """

    def __init__(self, setup: GameSetup, scheme: Scheme) -> None:
        self.name = setup.name
        self.agent = setup.agent
        self._setup = setup
        self._scheme = scheme

    def sender(self, message: Message, *, seed: int = 0) -> RecordingSender:
        """Return a sender for your own loop. Its receiver needs the same `seed`."""
        return self._scheme.sender(self._setup, message, checked_seed(seed), as_stored=False)

    def receiver(self, *, seed: int = 0) -> Receiver:
        """Return a receiver for your own loop. It needs the sender's `seed`."""
        return self._scheme.receiver(self.agent, checked_seed(seed))

    def send(
        self,
        message: Message,
        *,
        seed: int | None = None,
        video: PathLike | None = None,
        on_step: Callable[[Step], object] | None = None,
    ) -> Trajectory:
        """Play whole episodes until the message is delivered.

        Args:
            message: Up to 1 MiB.
            seed: Fixes the episodes and, without a key, the actions. None draws one.
            video: A .gif or .mp4 file for the game, with the receiver's guess beneath it.
            on_step: Called after each step, for progress.
        """
        seed = secrets.randbits(32) if seed is None else checked_seed(seed)
        sender = self._scheme.sender(self._setup, message, seed, as_stored=True)
        channel = self._scheme.channel
        rewards, starts, terminated, truncated = [], [], [], []

        def play(env: gym.Env) -> Iterator[Transition]:
            for played in play_until_delivered(env, sender, seed, channel.is_exact):
                rewards.append(played.reward)
                starts.append(played.episode_start)
                terminated.append(played.terminated)
                truncated.append(played.truncated)
                if on_step:
                    on_step(last_step(sender, played))
                yield played

        with self._setup.open("rgb_array" if video else None) as base:
            env = self.agent.wrap(base)
            if channel.noise:
                env = ActuatorNoise(env, channel.noise)
            if video:
                from mcg.games._video import record_video

                steps = (last_step(sender, played) for played in play(env))
                record_video(steps, env, self._setup.rate, self.receiver(seed=seed), video)
            else:
                for _ in play(env):
                    pass
        return sender.trajectory(rewards, starts, terminated=terminated, truncated=truncated)

    def broadcast(self, message: Message, path: PathLike, **options: Any) -> "Broadcast":
        """Play so that the message can be read by watching, and write the footage to `path`.

        The options are those of `mcg.broadcast`. A broadcast uses no prior and no coupler.
        """
        from mcg.watching import broadcast

        self._check_exact()
        options.setdefault("key", self._scheme.key)
        return broadcast(self._setup.source, message, path, agent=self.agent, **options)

    def broadcaster(
        self, message: Message, *, key: KeyLike = None, seed: int | None = None
    ) -> "Broadcaster":
        """Return a broadcaster for your own loop. `watch` reads a log or a video of that loop.

        Args:
            message: Up to 16 KiB, and 1,024 bytes once compressed.
            key: A `mcg.stego.Key` or its file. The default is the game's.
            seed: Fixes where in its cycle the broadcast starts. None draws one. With a key each
                broadcast is fresh, and a seed is refused.
        """
        from mcg.watching import new_broadcaster

        self._check_exact()
        return new_broadcaster(self._setup, message, key or self._scheme.key, seed)

    def watch(self, path: PathLike, **options: Any) -> "Sighting":
        """Read a broadcast from the footage at `path`. The options are those of `mcg.watch`."""
        from mcg.watching import watch

        agent = self.agent if self._setup.agent_was_given else None  # None tries all watchers.
        options.setdefault("key", self._scheme.key)
        return watch(self._setup.source, path, agent=agent, **options)

    def _check_exact(self) -> None:
        if not self._scheme.channel.is_exact:
            raise McgError(
                "a broadcast cannot have actuator noise or be read by dynamics; load the game with "
                "noise=0 and states_only=False"
            )


def load(
    game: PathLike | gym.Env,
    *,
    agent: Any = None,
    prior: PriorLike = None,
    coupler: CouplerLike = "arimec",
    key: KeyLike = None,
    whiten: bool = True,
    noise: float | None = None,
    states_only: bool | None = None,
    dynamics: Dynamics | str | None = None,
    temperature: float | None = None,
) -> Game:
    """Put a game together.

    Args:
        game: A bundled game such as "CodeCart", a TOML file, a Gymnasium id or an environment.
        agent: Any form that `load_agent` takes. The default is the game's own.
        prior: The bundled model (the default), "bytes", a hub id, a model folder, a GGUF file or
            a `mcg.priors.LanguageModel`. With a key, a message is compressed only if one is given,
            and the length of play then tells how well it was.
        coupler: "arimec", "arimec-exact", "interval", "midpoint", "fimec", "fimec-shuffled", or
            your own `mcg.coupling.Coupler`. Without a key, FIMEC takes no language model.
        key: A `mcg.stego.Key` or its file. Only its holders can then read the message, or tell the
            play from the policy's own.
        whiten: Make every single message follow the policy. False is the paper's way, which does
            so only on average over the prior.
        noise: The chance that the executed action is uniform. The default is what the agent was
            trained for, or else 0.
        states_only: The receiver sees no actions. The default is what the agent was trained for.
        dynamics: With states only, for a game without a table. `dynamics(observation,
            next_observation)` gives each action's likelihood, of shape (actions,). It may be named
            as `FILE.py:NAME`, and implies `states_only`.
        temperature: For a model, as in `load_agent`.
    """
    key, setup = as_key(key), GameSetup(game, agent, temperature)
    with setup.open() as env:
        channel = Channel.of(setup.agent, env, noise, states_only, dynamics)
    return Game(setup, Scheme.of(channel, coupler, prior, key, whiten))
