"""The Markov coding game of Sokota et al. (2022), as a Gymnasium environment for the sender."""

from collections.abc import Callable, Sequence
from typing import Any, SupportsFloat

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg.agents.adapters import resolve_agent
from mcg.coupling import CouplerLike
from mcg.envs._outer_limits import cuts_this_step, limits_around
from mcg.envs._referee import Distance, Referee
from mcg.envs._setup import with_options_of
from mcg.envs._spec import find_game, make_base
from mcg.meme import Sender
from mcg.priors import LanguageModel

EpisodeReceiver = Callable[[list[Any], list[Any]], Sequence[int]]
"""Maps an episode's observations and actions to a guess at its message."""


class MarkovCodingGame(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Shows the sender a message, and rewards it if a receiver reads that from the episode.

    ## Observation space
    A dict: `state` is the environment's observation, and `message` has shape (length,).

    ## Rewards
    The environment's. The last step adds `priority` if the guess is right or, given `distance`,
    subtracts `priority * distance(message, guess)`. Its `info` holds `guess` and `correct`.

    ## Starting state
    The message is drawn from the prior, unless `options={"message": ...}` gives it.

    Args:
        env: The base environment.
        agent: The policy that MEME's receiver assumes, in any form that `load_agent` takes.
        prior: A language model's name, "bytes", a number of equally likely messages, or a marginal
            whose sequences all have one length.
        message_length: Tokens or bytes in a message, if `prior` is a name.
        priority: The paper's zeta, in units of reward.
        distance: Takes the message and the guess.
        receiver: Replaces MEME's. It maps an episode's observations and actions to a guess.
        coupler: That of MEME's receiver and sender, in any form that `mcg.load` takes.
        noise: The chance that the executed action is uniform.
        temperature: For a model that is given as `agent`, as in `load_agent`.
    """

    def __init__(
        self,
        env: gym.Env,
        agent: Any = None,
        *,
        prior: Any = None,
        message_length: int = 8,
        priority: float = 1.0,
        distance: Distance | None = None,
        receiver: EpisodeReceiver | None = None,
        coupler: CouplerLike = "arimec",
        noise: float = 0.0,
        temperature: float | None = None,
    ) -> None:
        options: dict[str, Any] = {
            "agent": agent,
            "prior": prior,
            "message_length": message_length,
            "priority": priority,
            "distance": distance,
            "coupler": coupler,
            "noise": noise,
        }
        # Gymnasium refuses a stored spec that lacks a recorded option, and older ones lack this.
        if temperature is not None:
            options["temperature"] = temperature
        record = gym.utils.RecordConstructorArgs.__init__
        record(self, _disable_deepcopy=True, **options, receiver=receiver)
        gym.Wrapper.__init__(self, env)
        if agent is None and receiver is None:
            raise McgError("a coding game needs an agent= for MEME's receiver, or a receiver=")
        self._referee = Referee(env, **options)
        self._receiver = receiver or self._meme_guess
        self._take_guess: Callable[[], bool] | None = None
        self._limits: list[gym.wrappers.TimeLimit] = []
        self.observation_space = self._referee.sender_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Start an episode. Messages have their own generator, apart from the environment's."""
        start = self._referee.reset(seed, options)
        self._limits = limits_around(self)
        return start

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        """Take one action. At the episode's end the receiver guesses."""
        referee = self._referee
        observation, reward, terminated, truncated, info = referee.step(action)
        truncated = truncated or any(map(cuts_this_step, self._limits))
        if (terminated or truncated) and not (self._take_guess and self._take_guess()):
            guess = self._receiver(referee.states[:-1], list(referee.actions))
            bonus, verdict = referee.judge(guess, referee.message)
            reward, info = float(reward) + bonus, {**info, **verdict}
        return observation, reward, terminated, truncated, info

    def sender(self) -> Sender:
        """Return MEME's sender for this episode's message. It acts on `observation["state"]`."""
        return self._referee.meme_sender()

    def offer_guesses(self, take_guess: Callable[[], bool]) -> Referee | None:
        """Call `take_guess` at each episode's end, and leave the scoring to it if it returns True.

        Return the referee to score with. A user's receiver or coupler may keep state, so with one
        of those, or with no language model to gain by, do nothing and return None.

        :meta private:
        """
        referee = self._referee
        is_ours = self._receiver == self._meme_guess and not referee.config.custom
        if not (is_ours and type(referee.prior) is LanguageModel):
            return None
        self._take_guess = take_guess
        return referee

    def _meme_guess(self, observations: list[Any], actions: list[Any]) -> list[int]:
        referee = self._referee
        return referee.meme_receiver().guess(observations, actions, len(referee.message))


def make_coding_game(game: Any, **options: Any) -> gym.Env:
    """The entry point of every registered id."""
    spec = find_game(game)
    given = options.get("agent")
    needs_default = "agent" not in options and not options.get("receiver")
    name = (spec.receiver_agent or spec.agent) if needs_default else given
    agent = None
    if name is not None:  # A game's file is not trusted to run code.
        temperature = options.pop("temperature", None)
        agent = resolve_agent(name, temperature=temperature, trusted=given is not None)
        spec = with_options_of(agent, spec)
    env, options = make_base(spec, MarkovCodingGame, options | {"agent": agent})
    wrapped = MarkovCodingGame(env, **options)
    wrapped._saved_kwargs["agent"] = name  # noqa: SLF001 (a stored spec must hold the name)
    return wrapped
