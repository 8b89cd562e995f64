"""Fine-tuning an agent until no action that it allows can lead to a failure.

A message can steer an agent into any action that its policy allows, so sampling games proves
nothing. A breadth-first search lists every state of a deterministic game. The safe actions are the
greatest fixed point of "some action leads to a safe state", and soft value iteration gives the
policy among them.

That policy is a table of millions of states, and an agent must be a small network. So the network
learns the table by cross-entropy, on states from its own noisy play. A search then follows every
action that it allows, and the unsafe ones that it finds join the examples of the next round.
"""

import sys
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from mcg._portable import Ints
from mcg._utils.descent import descend
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import (
    AGENT_FOLDERS,
    MLP,
    Agent,
    Categorical,
    DiscreteActions,
    NetworkAgent,
    write_agent,
)
from mcg.agents.spaces import flat_size

_Float32s = NDArray[np.float32]
_Bools = NDArray[np.bool_]

# A larger graph is refused. This many states take about 4 GB with six actions.
_MAX_STATES = 30_000_000
# Value iteration ends once no value changes by more than this many nats.
_CHANGE = 0.01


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


class GameModel(Protocol):
    """A deterministic game that never ends, whose states are 64-bit integers."""

    def reset(self) -> tuple[int, _Float32s]:
        """Return the first state and its observation, shape (features,)."""

    def step(self, states: Ints, actions: Ints) -> tuple[Ints, _Float32s, _Float32s, _Bools]:
        """Return the next states, the observations, the rewards and which steps failed."""


def train_safe(
    model: GameModel,
    start_from: Agent,
    output: PathLike,
    *,
    temperature: float,
    rounds: int = 10,
    updates: int = 4000,
    learning_rate: float = 2e-3,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Agent:
    """Fine-tune an agent until it provably never fails in `model`, write its folder and return it.

    The game is solved exactly, and the network learns that solution. Each round follows every
    action that the network allows, from the start, and adds the unsafe ones to the training set.
    The agent is written only once such a search finds none, so no message can make it fail in
    `model`. That guarantee does not hold under actuator noise.

    Args:
        model: A deterministic game that never ends, with at most some millions of states before a
            failure. States are 64-bit integers. `model.reset()` returns the first state and its
            observation. `model.step(states, actions)` takes two arrays of shape (n,), and returns
            the next states (n,), float32 observations (n, features), the rewards (n,) and whether
            each step failed (n,). Play goes on after a failure.
        start_from: An agent from `train`, with discrete actions and a `min_probability` above 0.
            In states that only a failure leads to, the new agent imitates it.
        output: The agent's folder.
        temperature: The reward that a nat of entropy is worth.
        rounds: The rounds over which the learning rate falls. As many more may follow.
        updates: Gradient steps a round.
        learning_rate: Adam's, in the first round.
        seed: The same seed gives the same agent on the same machine.
        overwrite: Replace an existing agent.
        progress: Report each round on standard error.
    """
    floor = getattr(getattr(start_from, "distribution", None), "min_probability", None)
    if not isinstance(start_from, NetworkAgent) or not floor:
        raise McgError(f"agent {start_from.name} is not a discrete network with a min_probability")
    network = start_from.network
    if not isinstance(network, MLP) or (
        network.fingerprint != MLP(network.observations, network.layers).fingerprint
    ):
        raise McgError(f"agent {start_from.name} is not a plain SiLU network, as `train` makes")
    reads, shown = flat_size(network.observations), model.reset()[1].shape
    if shown != (reads,):
        raise McgError(f"agent {start_from.name} reads {reads} numbers, not shape {shown}")
    settings = {"temperature": temperature, "rounds": rounds, "updates": updates}
    settings |= {"learning_rate": learning_rate}
    for key, value in settings.items():
        if not value > 0:
            raise McgError(f"{key} must be above 0, not {value}")
    AGENT_FOLDERS.check_output(output, overwrite)
    graph = _StateGraph(model, network.outputs)
    if not graph.safe[0].any():
        raise McgError("no policy can avoid failure in this game")
    distiller = _Distiller(network, floor, graph, temperature, seed)
    distiller.search()
    for done in range(2 * rounds):
        distiller.fit(updates, learning_rate * max(1 - done / rounds, 0.1) ** 2)
        violations, situations = distiller.search()
        if progress:
            print(f"round {done + 1}: {violations:,} of {situations:,} are unsafe", file=sys.stderr)
        if not violations and done + 1 >= rounds:
            break
    else:
        raise McgError(f"the agent still allows an unsafe action in {violations:,} situations")
    agent = distiller.agent(Path(output).resolve().name)
    card = f"# {agent.name}\n\nIn all {situations:,} situations it allows only safe actions.\n"
    run = {"algo": "safe", "start_from": start_from.name, **settings, "seed": seed}
    write_agent(output, agent, card=card, training=run | {"situations": situations})
    return agent


class _StateGraph:
    """The states that a game reaches before a failure, numbered breadth first from 0.

    Attributes:
        states: Each state as the model has it, of shape (states,).
        successors: Each action's next state, or -1 for a failure. Shape (states, actions).
        safe: Whether failure can be avoided for ever after each action. The same shape.
    """

    def __init__(self, model: GameModel, actions: int) -> None:
        self.model, self.actions = model, actions
        layer = np.array([model.reset()[0]])
        self._codes, self._numbers = layer, np.zeros(1, np.int64)  # Sorted by code.
        self._layers: list[slice] = []
        tables = []
        while len(layer):
            known = len(self._codes)
            if known > _MAX_STATES:
                raise McgError(f"the game has over {_MAX_STATES:,} states, too many to search")
            self._layers.append(slice(known - len(layer), known))
            choices = np.tile(np.arange(actions), len(layer))
            following, _, rewards, failed = model.step(layer.repeat(actions), choices)
            met, places = np.unique(following[~failed], return_inverse=True)
            new = met[self.find(met) < 0]
            gaps = np.searchsorted(self._codes, new)
            self._codes = np.insert(self._codes, gaps, new)
            self._numbers = np.insert(self._numbers, gaps, known + np.arange(len(new)))
            successors = np.full(len(following), -1, np.int32)
            successors[~failed] = self.find(met)[places]
            tables.append((layer, successors.reshape(-1, actions), rewards.reshape(-1, actions)))
            layer = new
        self.states, self.successors, self._rewards = map(np.concatenate, zip(*tables, strict=True))
        self.safe = self._safe_actions()

    def find(self, states: Ints) -> Ints:
        """Return each state's number, or -1 if it is not in the graph."""
        places = np.searchsorted(self._codes, states).clip(max=len(self._codes) - 1)
        return np.where(self._codes[places] == states, self._numbers[places], -1)

    def soft_policy(self, temperature: float, gamma: float, noise: float) -> _Float32s:
        """Return the maximum-entropy policy among the safe actions, shape (states, actions).

        It plans as if a share `noise` of its actions were replaced by random ones, which keeps it
        away from risky states. In a state with no safe action, all actions are allowed.
        """
        masked = ~self.safe & self.safe.any(axis=1, keepdims=True)
        values = np.zeros(len(self.states) + 1, np.float32)  # In nats. The last is a failure's.
        policy, change = np.empty(self.safe.shape, np.float32), np.inf
        while change > _CHANGE:
            change = 0.0
            for layer in reversed(self._layers):
                q = self._rewards[layer] / temperature + gamma * values[self.successors[layer]]
                q += noise * (q.mean(axis=1, keepdims=True) - q)
                q[masked[layer]] = -np.inf
                best = q.max(axis=1)
                weights = np.exp(q - best[:, None])
                policy[layer] = weights / weights.sum(axis=1, keepdims=True)
                # Entropy counts from the uniform policy's, so a failure forfeits only its reward.
                updated = best + np.log(weights.mean(axis=1))
                change = max(change, np.abs(updated - values[layer]).max())
                values[layer] = updated
        return policy

    def _safe_actions(self) -> _Bools:
        # The extra entry, at index -1, stands for a failure.
        alive = np.append(np.ones(len(self.states), bool), False)
        count = -1
        while alive.sum() != count:
            count = alive.sum()
            for layer in reversed(self._layers):
                alive[layer] = alive[self.successors[layer]].any(axis=1)
        return alive[self.successors]


class _Examples(NamedTuple):
    observations: torch.Tensor  # Shape (examples, features).
    targets: torch.Tensor  # The policy to learn, of shape (examples, actions).
    unsafe: torch.Tensor  # Booleans of the same shape.


class _Distiller:
    """A network and its training examples. A situation is a state with the step that led to it."""

    def __init__(
        self, network: MLP, floor: float, graph: _StateGraph, temperature: float, seed: int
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

    def _examples(self, observations: _Float32s, states: Ints) -> _Examples:
        targets, safe, outside = self._policy[states], self._graph.safe[states], states < 0
        targets[outside] = _probabilities(self._teacher, observations[outside])
        unsafe = ~safe & (safe.any(axis=1) & ~outside)[:, None]
        return _Examples(*map(torch.from_numpy, (observations, targets, unsafe)))

    def _draw(self, examples: _Examples, most: int) -> _Examples:
        count = len(examples.targets)
        rows = torch.from_numpy(self._rng.choice(count, min(count, most), replace=False))
        return _Examples(*(part[rows] for part in examples))


def _linear(weight: _Float32s, bias: _Float32s) -> torch.nn.Linear:
    # An ordinary layer would draw its first weights from the process's generator.
    layer: torch.nn.Linear = torch.nn.utils.skip_init(torch.nn.Linear, *weight.T.shape)
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return layer


def _concat(parts: list[_Examples]) -> _Examples:
    return _Examples(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def _probabilities(network: torch.nn.Module, observations: _Float32s) -> _Float32s:
    batches = torch.from_numpy(observations).split(1024)  # A batch stays in the cache.
    return torch.cat([network(batch) for batch in batches]).softmax(dim=1).numpy()
