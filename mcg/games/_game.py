"""A game with its agent, prior and coupler: all that it takes to send a message."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import gymnasium as gym

from mcg._files import PathLike
from mcg.agents import Agent, fitted, load_agent
from mcg.codes import FORMAT_VERSION, Message, Payload, code_for
from mcg.coupling import CouplerConfig, CouplerLike
from mcg.envs import GameSpec, default_agent, find_game, opened, with_noise
from mcg.games._playing import Step, play_out
from mcg.meme import Receiver, RecordingSender
from mcg.portable import checked_seed
from mcg.priors import LanguageModel, PriorLike, load_prior
from mcg.trajectories import Trajectory, make_header


class Game:
    """Sends messages through an environment. Get one from `load`.

    Attributes:
        name: The game's name.
        agent: The policy.
    """

    def __init__(
        self,
        source: GameSpec | gym.Env,
        agent: Agent,
        model: LanguageModel | None,
        coupler: CouplerConfig,
    ) -> None:
        self.name = source.name if isinstance(source, GameSpec) else type(source.unwrapped).__name__
        self.agent = agent
        self._source = source
        self._model = model
        self._config = coupler
        with self._environment() as env:  # An agent that does not fit is refused here.
            self._observations = env.observation_space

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
            video: Where to write a GIF of the game, with the receiver's guess beneath it.
            on_step: Called after each step, for progress.
        """
        seed = secrets.randbits(32) if seed is None else seed
        sender = self._sender(message, seed, as_stored=True)
        with self._environment("rgb_array" if video else None) as env:
            film = None
            if video:
                from mcg.games._video import Film

                film = Film(env, self.receiver(seed=seed), video)
            followers = [follow for follow in (film.add if film else None, on_step) if follow]
            trajectory = play_out(env, sender, int(seed), followers)
            if film:
                film.save()
        return trajectory

    def _sender(self, message: Message, seed: int, as_stored: bool) -> RecordingSender:
        config = self._config.seeded(checked_seed(seed))
        code = code_for(self._model, config, version=FORMAT_VERSION)
        symbols = code.spell(Payload.of(message))
        header_for = partial(make_header, self.name, config, self.agent, self._model)
        return RecordingSender(
            self.agent, config, code.space(), symbols, header_for, self._observations, as_stored
        )

    @contextmanager
    def _environment(self, render_mode: str | None = None) -> Iterator[gym.Env]:
        with opened(self._source, render_mode) as env:
            self.agent, viewed = fitted(self.agent, env)
            yield with_noise(viewed, self._config.noise)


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
        coupler: "arimec", "arimec-exact", "interval", "fimec", or your own
            `mcg.coupling.Coupler`. FIMEC ignores the prior.
        noise: The chance that the executed action is uniform.
        temperature: For a Stable-Baselines3 model, as in `load_agent`.
    """
    source = game if isinstance(game, gym.Env) else find_game(game)
    settings = CouplerConfig(coupler, noise=noise)
    if agent is None:
        agent = default_agent(source)
    policy = load_agent(agent, temperature=temperature)
    return Game(source, policy, load_prior(prior), settings)
