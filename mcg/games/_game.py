"""A game with its agent, prior and coupler: all that it takes to send a message."""

import secrets
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from mcg._portable import checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import FORMAT_VERSION, Message, Payload, code_for
from mcg.coupling import CouplerConfig, CouplerLike
from mcg.envs import ActuatorNoise, GameSetup, Transition
from mcg.games._playing import Step, last_step, play_until_delivered
from mcg.meme import Receiver, RecordingSender
from mcg.meme.trajectories import Trajectory, make_header
from mcg.priors import LanguageModel, PriorLike, load_prior

if TYPE_CHECKING:
    from mcg.watching import Broadcast, Broadcaster, KeyLike, Sighting


class Game:
    """Sends or broadcasts messages through an environment. Get one from `load`.

    Attributes:
        name: The game's name.
        agent: The policy.
    """

    def __init__(
        self, setup: GameSetup, model: LanguageModel | None, config: CouplerConfig
    ) -> None:
        setup.agent.check_noise(config.noise)
        self.name = setup.name
        self.agent = setup.agent
        self._setup = setup
        self._model = model
        self._config = config

    def sender(self, message: Message, *, seed: int = 0) -> RecordingSender:
        """Return a sender for your own loop. Its receiver needs the same `seed`."""
        return self._sender(message, seed, as_stored=False)

    def receiver(self, *, seed: int = 0) -> Receiver:
        """Return a receiver for your own loop. It needs the sender's `seed`."""
        config = self._config.seeded(checked_seed(seed))
        return Receiver(self.agent, config, code_for(self._model, config, version=FORMAT_VERSION))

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
            seed: Fixes the episodes and the coupling. None draws one.
            video: A .gif or .mp4 file for the game, with the receiver's guess beneath it.
            on_step: Called after each step, for progress.
        """
        seed = secrets.randbits(32) if seed is None else seed
        sender = self._sender(message, seed, as_stored=True)
        rewards, starts = [], []

        def play(env: gym.Env) -> Iterator[Transition]:
            for played in play_until_delivered(env, sender, int(seed)):
                rewards.append(played.reward)
                starts.append(played.episode_start)
                if on_step:
                    on_step(last_step(sender, played))
                yield played

        with self._setup.open("rgb_array" if video else None) as base:
            env = self.agent.wrap(base)
            if self._config.noise:
                env = ActuatorNoise(env, self._config.noise)
            if video:
                from mcg.games._video import record_video

                steps = (last_step(sender, played) for played in play(env))
                record_video(steps, env, self._setup.rate, self.receiver(seed=seed), video)
            else:
                for _ in play(env):
                    pass
        return sender.trajectory(rewards, starts)

    def broadcast(self, message: Message, path: PathLike, **options: Any) -> "Broadcast":
        """Play so that the message can be read by watching, and write the footage to `path`.

        The options are those of `mcg.broadcast`. A broadcast uses no prior and no coupler.
        """
        from mcg.watching import broadcast

        self._check_noiseless()
        return broadcast(self._setup.source, message, path, agent=self.agent, **options)

    def broadcaster(
        self, message: Message, *, key: "KeyLike" = None, seed: int | None = None
    ) -> "Broadcaster":
        """Return a broadcaster for your own loop. `watch` reads a log or a video of that loop.

        Args:
            message: Up to 16 KiB, and 1,024 bytes once compressed.
            key: A `mcg.stego.Key` or its file. Only its holders can then read the message.
            seed: Fixes where in its cycle the broadcast starts. None draws one.
        """
        from mcg.watching import new_broadcaster

        self._check_noiseless()
        return new_broadcaster(self._setup, message, key, seed)

    def watch(self, path: PathLike, **options: Any) -> "Sighting":
        """Read a broadcast from the footage at `path`. The options are those of `mcg.watch`."""
        from mcg.watching import watch

        agent = self.agent if self._setup.agent_was_given else None  # None tries all watchers.
        return watch(self._setup.source, path, agent=agent, **options)

    def _check_noiseless(self) -> None:
        if self._config.noise:
            raise McgError("a broadcast cannot have actuator noise; load the game without noise=")

    def _sender(self, message: Message, seed: int, as_stored: bool) -> RecordingSender:
        config = self._config.seeded(checked_seed(seed))
        code = code_for(self._model, config, version=FORMAT_VERSION)
        symbols = code.encode(Payload.of(message))
        header_for = partial(make_header, self.name, config, self.agent, self._model)
        observations = self._setup.agent_observations
        return RecordingSender(
            self.agent, config, code.space(), symbols, header_for, observations, as_stored
        )


def load(
    game: PathLike | gym.Env,
    *,
    agent: Any = None,
    prior: PriorLike = None,
    coupler: CouplerLike = "arimec",
    noise: float = 0.0,
    temperature: float | None = None,
) -> Game:
    """Put a game together.

    Args:
        game: "CodeCart", "CodePong", "CodeGrid", a TOML file, a Gymnasium id or an environment.
        agent: Any form that `load_agent` takes. The default is the game's own.
        prior: The bundled model (the default), "bytes", a hub id, a model folder, a GGUF file or
            a `mcg.priors.LanguageModel`.
        coupler: "arimec", "arimec-exact", "interval", "midpoint", "fimec", "fimec-shuffled", or
            your own `mcg.coupling.Coupler`. FIMEC ignores the prior.
        noise: The chance that the executed action is uniform.
        temperature: For a model, as in `load_agent`.
    """
    config = CouplerConfig(coupler, noise=noise)
    return Game(GameSetup(game, agent, temperature), load_prior(prior), config)
