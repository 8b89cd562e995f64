"""A vector environment of coding games, which share the language model's work.

Most of a step's time goes on the prior: drawing each episode's message, and decoding the guess at
its end. Each message has a random stream of its own, so the next ones are known ahead and can be
predicted in one batch. Whether a guess is right is usually certain after a few symbols.
"""

import copy
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from mcg._utils.locks import PicklableLock
from mcg.coupling import pick
from mcg.envs._coding import MarkovCodingGame, Referee
from mcg.envs._lazy_info import LazyInfo
from mcg.envs._meme_players import PendingGuess
from mcg.envs._spec import CODING_GAME
from mcg.priors.models import SharedPredictor, in_lockstep

_VECTOR_OPTIONS = ("copy", "observation_mode", "autoreset_mode")  # Those of `SyncVectorEnv`.


class CodingGameVector(SyncVectorEnv):
    """Steps each game by its own rules, so every result is that of `SyncVectorEnv`.

    If the prior is a language model and the receiver is MEME's, it is faster in three ways. The
    games share one cache of predictions. Their next messages are predicted in batches. And a
    receiver reads only until it is known whether its guess is right, unless the guess is needed.
    """

    def __init__(self, make_game: Callable[[], gym.Env], count: int, **options: Any) -> None:
        super().__init__([make_game] * count, **options)
        self._lock = PicklableLock()  # A guess may be read later, by any thread.
        self._finished: dict[int, PendingGuess] | None = None  # During `step`.
        offers = (
            _coding_game(env).offer_guesses(partial(self._take_guess, index))
            for index, env in enumerate(self.envs)
        )
        self._referees = [referee for referee in offers if referee]
        if self._referees:
            prior = copy.copy(self._referees[0].prior)
            self._predictor = SharedPredictor(prior.predictor)
            prior.predictor = self._predictor
            for referee in self._referees:
                referee.prior = prior
            self._length = prior.length
            self._batch_size = self._predictor.batch_size(prior.length)
        # For each game, the message of the episode during which its next one was predicted.
        self._predicted_during: list[object] = [None] * len(self._referees)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Reset as `SyncVectorEnv` does."""
        with self._lock:
            if self._referees and not options and isinstance(seed, int | None):
                seeds = [None if seed is None else seed + i for i in range(self.num_envs)]
                self._predict(list(map(Referee.next_draws, self._referees, seeds)))
            return super().reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        """Step as `SyncVectorEnv` does."""
        with self._lock:
            finished: dict[int, PendingGuess] = {}
            self._finished = finished
            try:
                observations, rewards, terminated, truncated, infos = super().step(actions)
            finally:
                self._finished = None
            if finished:
                infos = self._score(finished, rewards, infos)
            return observations, rewards, terminated, truncated, infos

    def _take_guess(self, index: int) -> bool:
        """Take over the guess at an episode's end, unless that game is being stepped by itself."""
        if self._finished is None:
            return False
        self._finished[index] = self._referees[index].pending_guess()
        if self._predicted_during[index] is not self._referees[index].message:
            self._predict_from(index)
        return True

    def _predict_from(self, first: int) -> None:
        """Predict the next message of one game, and of others that will need theirs later."""
        order = [*range(first, self.num_envs), *range(first)]
        due = [i for i in order if self._predicted_during[i] is not self._referees[i].message]
        already_cached = self.num_envs - len(due)
        due = due[: max(self._batch_size - already_cached, 1)]
        self._predict([self._referees[index].next_draws() for index in due])
        for index in due:
            self._predicted_during[index] = self._referees[index].message

    def _predict(self, draws: list[Callable[[], float]]) -> None:
        """Fill the cache along the messages that these numbers give. The games then draw them."""
        draws = draws[: self._batch_size]
        contexts = [self._predictor.start] * len(draws)
        for _ in range(self._length):
            rows = self._predictor.top_rows([context.tokens for context in contexts])
            contexts = [
                self._predictor.extend(context, tokens.item(pick(masses, draw())))
                for context, (tokens, masses), draw in zip(contexts, rows, draws, strict=True)
            ]

    def _score(
        self, finished: dict[int, PendingGuess], rewards: np.ndarray, infos: dict[str, Any]
    ) -> dict[str, Any]:
        """Add each finished game's bonus to `rewards`, and return the infos with its verdict."""
        is_final = self.autoreset_mode == AutoresetMode.SAME_STEP
        verdicts = infos["final_info"] if is_final else infos
        needs_guess = self._referees[0].distance is not None
        if needs_guess:
            self._guesses(finished)
        for index, pending in finished.items():
            guess = pending.whole() if needs_guess else pending.decisive_part()
            bonus, verdict = self._referees[index].judge(guess, pending.message)
            rewards[index] += bonus
            self._add_info(verdicts, {"correct": verdict["correct"]}, index)
        verdicts["_guess"] = verdicts["_correct"].copy()
        verdicts = LazyInfo(verdicts)
        verdicts.defer("guess", partial(self._guesses, finished))
        return infos | {"final_info": verdicts} if is_final else verdicts

    def _guesses(self, finished: dict[int, PendingGuess]) -> np.ndarray:
        """Finish the receivers' work side by side, and return shape (environments, length)."""
        guesses = np.zeros((self.num_envs, self._length), np.int64)
        episodes = list(finished.items())

        def guess(index: int, pending: PendingGuess) -> Generator[None, None, None]:
            guesses[index] = pending.whole()
            yield

        with self._lock:
            for pending in finished.values():
                pending.ask_agent()  # An agent is asked only in the caller's thread.
            for start in range(0, len(episodes), self._batch_size):
                loops = [guess(*each) for each in episodes[start : start + self._batch_size]]
                list(in_lockstep(loops) if len(loops) > 1 else loops[0])
        return guesses


def _coding_game(env: Any) -> MarkovCodingGame:
    return env if isinstance(env, MarkovCodingGame) else _coding_game(env.env)


def make_vector_game(num_envs: int = 1, **options: Any) -> CodingGameVector:
    """The vector entry point of every registered id. It also takes `SyncVectorEnv`'s options."""
    own = {name: options.pop(name) for name in _VECTOR_OPTIONS if name in options}
    specs = (each for each in gym.registry.values() if each.entry_point == CODING_GAME)
    name = next((each.id for each in specs if each.kwargs["game"] == options["game"]), "CodingGame")
    make = partial(gym.make, EnvSpec(name, CODING_GAME), **options)
    return CodingGameVector(make, num_envs, **own)
