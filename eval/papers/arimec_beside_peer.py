"""ARIMEC beside `ssokota/mec`'s on CodeCart, with the same GPT-2, agent, messages and starts.

The paper reports more errors than we find. This tells the agent's share of that from the coupler's.
"""

import argparse
import importlib
import sys

import gymnasium as gym
import numpy as np

import mcg
from eval.common import save
from eval.workload import Sequences
from mcg.coupling import ARIMEC
from mcg.eval import estimate
from mcg.priors import LanguageModel

# Messages come from this many of the likeliest tokens, as in the paper.
TOP_K = 50


class TopTokens(Sequences):
    """A language model's sequences. A symbol is a place among the top k, as the peer has it."""

    def __init__(self, model: LanguageModel) -> None:
        super().__init__(model.length, TOP_K)
        self._model = model
        self._rows: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def conditional(self, prefix: list[int]) -> np.ndarray:
        """Return the next symbol's distribution, of shape (k,)."""
        _, masses = self._row(self.tokens(prefix))
        return masses.copy()

    def tokens(self, symbols: list[int]) -> list[int]:
        """Return the token ids that symbols stand for."""
        tokens: list[int] = []
        for symbol in symbols:
            candidates, _ = self._row(tokens)
            tokens.append(int(candidates[symbol]))
        return tokens

    def _row(self, tokens: list[int]) -> tuple[np.ndarray, np.ndarray]:
        key = tuple(tokens)
        if key not in self._rows:
            masses = self._model.conditional(tokens)
            self._rows[key] = np.flatnonzero(masses), masses[masses > 0]
        return self._rows[key]


class Episode(Sequences):
    """The agent's actions in CartPole from one start, which they alone then decide."""

    def __init__(self, agent: mcg.agents.Agent, seed: int) -> None:
        super().__init__(500, 2)
        self._agent, self._seed = agent, seed
        self._env = gym.make("CartPole-v1")
        self._restart()

    def conditional(self, prefix: list[int]) -> np.ndarray:
        """Return the policy after these actions."""
        self._play(prefix)
        return self._agent.probabilities(self._observation)

    def is_terminal(self, prefix: list[int]) -> bool:
        """Say whether these actions end the episode."""
        self._play(prefix)
        return self._is_over

    def _restart(self) -> None:
        self._observation, _ = self._env.reset(seed=self._seed)
        self._actions: list[int] = []
        self._is_over = False

    def _play(self, actions: list[int]) -> None:
        if actions[: len(self._actions)] != self._actions:
            self._restart()
        for action in actions[len(self._actions) :]:
            self._observation, _, terminated, truncated, _ = self._env.step(int(action))
            self._is_over = terminated or truncated
            self._actions.append(action)


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--mec", required=True, help="the path of the checkout")
options.add_argument("--games", type=int, default=20)
options.add_argument("--tokens", type=int, default=100)
options.add_argument("--agents", nargs="+", default=["CodeCart", "CodeCart-cool"])
given = options.parse_args()
sys.path.insert(0, given.mec)
peer = importlib.import_module("mec")
np.random.seed(0)  # The peer draws from NumPy's global generator.

prior = TopTokens(LanguageModel("gpt2", top_k=TOP_K, length=given.tokens))
outcomes: dict[tuple[str, str], list[tuple[float, float, int]]] = {}
for seed in range(given.games):
    message, _ = prior.sample()
    for name in given.agents:
        episode = Episode(mcg.load_agent(name), seed)
        couplings = {
            "ssokota/mec": peer.ARIMEC(prior, episode),
            "arimec-exact": ARIMEC(prior, episode, seed=seed, exact_search=True),
        }
        for coupler, coupling in couplings.items():
            actions, _ = coupling.sample_y_given_x(message)
            guess, _ = coupling.estimate_x_given_y(actions)
            wrong = np.not_equal(prior.tokens(guess), prior.tokens(message)).mean()
            bits = -episode.evaluate(actions) / np.log(2)
            outcomes.setdefault((name, coupler), []).append((wrong, bits, len(actions)))
    print(f"{seed + 1} of {given.games} games", file=sys.stderr)

rows = []
for (name, coupler), games in outcomes.items():
    wrong, bits, steps = np.array(games).T
    rows.append(
        {"agent": name, "coupler": coupler, "tokens": given.tokens, "games": given.games}
        | estimate("token_error_rate", wrong, is_rate=True)
        | estimate("error_rate", wrong > 0, is_rate=True)
        | estimate("channel_bits", bits)
        | estimate("mean_return", steps)
    )
save("papers/arimec-beside-peer", rows)
