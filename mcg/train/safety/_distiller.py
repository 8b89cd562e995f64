"""Distilling a solved game's policy into a network, with a penalty on unsafe actions.

The exact policy is a table of millions of states, and an agent must be a small network. So the
network learns the table by cross-entropy, on states from its own noisy play. A search then follows
every action that it allows, and the unsafe ones that it finds join the examples of the next round.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch

from mcg._portable import Ints
from mcg._utils.descent import descend
from mcg.agents import MLP, Categorical, DiscreteActions, NetworkAgent
from mcg.train.safety._state_graph import Float32s, StateGraph

# The discount of the exact policy that the network learns.
_GAMMA = 0.97
# That policy plans for this much actuator noise, which keeps it away from risky states.
_PLANNED_NOISE = 0.03
# Each round gathers examples from this many games.
_GAMES = 500
# Each of them lasts this many steps.
_GAME_STEPS = 400
# They are played with this much actuator noise, so that they reach unusual states.
_PLAYED_NOISE = 0.1
# An update takes this many of each of the three kinds of example.
_BATCH = 256
# A search keeps this share of the situations that it meets as examples.
_KEPT_SHARE = 0.03

# The next three are shares of `min_probability`. An action counts as allowed from just under it,
# since Torch and the agent round differently.
_ALLOWED = 0.99
# An unsafe action above this is a hard example.
_HARD = 0.5
# An unsafe action is trained down to this.
_TARGET = 0.2


class _Examples(NamedTuple):
    observations: torch.Tensor  # Shape (examples, features).
    targets: torch.Tensor  # The policy to learn, of shape (examples, actions).
    unsafe: torch.Tensor  # Booleans of the same shape.


class Distiller:
    """A network and its training examples. A situation is a state with the step that led to it."""

    def __init__(
        self, network: MLP, floor: float, graph: StateGraph, temperature: float, seed: int
    ) -> None:
        self._floor, self._layout = floor, network.observations
        self._graph, self._rng = graph, np.random.default_rng(seed)
        self._policy = graph.soft_policy(temperature, _GAMMA, _PLANNED_NOISE)
        self._layers = [_linear(weight, bias) for weight, bias in network.layers]
        modules = [module for layer in self._layers for module in (layer, torch.nn.SiLU())]
        self._network = torch.nn.Sequential(*modules[:-1])
        self._teacher = deepcopy(self._network)
        self._optimiser = torch.optim.Adam(self._network.parameters(), fused=True)
        self._visited: list[_Examples] = []
        self._hard: list[_Examples] = []

    def search(self) -> tuple[int, int]:
        """Follow every safe action that is allowed. Count the unsafe situations, and all."""
        graph, violations, situations = self._graph, 0, 0
        taken = np.zeros(graph.safe.shape, bool)
        states, observations = np.zeros(1, np.int64), graph.model.reset()[1][None]
        self._visited, hard = [], []
        while len(states):
            masses, safe = _probabilities(self._network, observations), graph.safe[states]
            shares = masses / masses.max(axis=1, keepdims=True).clip(max=self._floor)
            worst = (shares * ~safe).max(axis=1)
            violations += int((worst >= _ALLOWED).sum())
            situations += len(states)
            kept = self._rng.random(len(states)) < _KEPT_SHARE
            self._visited.append(self._examples(observations[kept], states[kept]))
            hard.append(self._examples(observations[worst > _HARD], states[worst > _HARD]))
            rows, actions = np.nonzero((shares >= _ALLOWED) & safe & ~taken[states])
            edges = np.unique(states[rows] * graph.actions + actions)
            states, actions = np.divmod(edges, graph.actions)
            taken[states, actions] = True
            observations = graph.model.step(graph.states[states], actions)[1]
            states = graph.successors[states, actions].astype(np.int64)
        self._hard.append(self._draw(_concat(hard), 20_000))
        return violations, situations

    def fit(self, updates: int, learning_rate: float) -> None:
        """Learn from noisy play, from the last search, and from every search's hard examples."""
        kinds = [_concat(list(kind)) for kind in (self._play(), self._visited, self._hard)]
        self._optimiser.param_groups[0]["lr"] = learning_rate
        losses = (self._loss(kinds) for _ in range(updates))
        for _ in descend(self._network, [self._optimiser], losses):
            pass

    def agent(self, name: str) -> NetworkAgent:
        """Return a portable copy of the network."""
        layers = [(each.weight.detach(), each.bias.detach()) for each in self._layers]
        arrays = [(weight.numpy(), bias.numpy()) for weight, bias in layers]
        network = MLP(self._layout, arrays)
        actions = DiscreteActions.counting(network.outputs)
        return NetworkAgent(name, network, Categorical(actions, min_probability=self._floor))

    def _loss(self, kinds: list[_Examples]) -> torch.Tensor:
        observations, targets, unsafe = _concat([self._draw(kind, _BATCH) for kind in kinds])
        logs = self._network(observations).log_softmax(dim=1)
        excess = (logs - np.log(_TARGET * self._floor)).relu() * unsafe
        return (excess - targets * logs).sum(dim=1).mean()

    def _play(self) -> Iterator[_Examples]:
        model, (state, observation) = self._graph.model, self._graph.model.reset()
        states, observations = np.full(_GAMES, state), np.tile(observation, (_GAMES, 1))
        for _ in range(_GAME_STEPS):
            yield self._examples(observations, self._graph.find(states))
            masses = _probabilities(self._network, observations)
            masses += _PLAYED_NOISE * (1 / self._graph.actions - masses)
            actions = (masses / self._rng.exponential(size=masses.shape)).argmax(axis=1)
            states, observations, _, _ = model.step(states, actions)

    def _examples(self, observations: Float32s, states: Ints) -> _Examples:
        targets, safe, outside = self._policy[states], self._graph.safe[states], states < 0
        targets[outside] = _probabilities(self._teacher, observations[outside])
        unsafe = ~safe & (safe.any(axis=1) & ~outside)[:, None]
        return _Examples(*map(torch.from_numpy, (observations, targets, unsafe)))

    def _draw(self, examples: _Examples, most: int) -> _Examples:
        count = len(examples.targets)
        rows = torch.from_numpy(self._rng.choice(count, min(count, most), replace=False))
        return _Examples(*(part[rows] for part in examples))


def _linear(weight: Float32s, bias: Float32s) -> torch.nn.Linear:
    # An ordinary layer would draw its first weights from the process's generator.
    layer: torch.nn.Linear = torch.nn.utils.skip_init(torch.nn.Linear, *weight.T.shape)
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return layer


def _concat(parts: list[_Examples]) -> _Examples:
    return _Examples(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def _probabilities(network: torch.nn.Module, observations: Float32s) -> Float32s:
    batches = torch.from_numpy(observations).split(1024)  # A batch stays in the cache.
    return torch.cat([network(batch) for batch in batches]).softmax(dim=1).numpy()
