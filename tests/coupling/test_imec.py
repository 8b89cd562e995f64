"""The stepwise loop and its partition sets, against a posterior kept over every message."""

import itertools
import math

import numpy as np
import pytest
from marginals import RandomTree, Repeated, bits, support

from mcg import McgError
from mcg.coupling import IMEC, greedy_mec
from mcg.coupling._arimec import ARIMECSide, PrefixTreePartitions
from mcg.coupling._fimec import FactoredPartitions, SparseFactoredPartitions
from mcg.coupling._imec import SequenceIMEC
from mcg.coupling._marginals import source_of, uniform_numbers


def tree_partitions(marginal, exact_search=True):
    return PrefixTreePartitions(source_of(marginal, "mu"), marginal.branching_factor, exact_search)


def partition_entropy(posterior, node):
    blocks = {}
    for message, mass in posterior.items():
        block = message[: len(node) + 1] if message[: len(node)] == node else None
        blocks[block] = blocks.get(block, 0.0) + mass
    return bits(list(blocks.values()))


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.parametrize("seed", range(8))
def test_the_pruned_search_and_lazy_updates_match_brute_force(seed, noise):
    marginal, rng = RandomTree(seed, 3, 5), np.random.default_rng(seed)
    posterior = support(marginal)
    nodes = {message[:length] for message in posterior for length in range(len(message) + 1)}
    partitions = tree_partitions(marginal)
    receiver = IMEC(partitions, merge=False, noise=noise)
    for _ in range(12):
        blocks = partitions.select().copy()
        best = max(partition_entropy(posterior, node) for node in nodes)
        assert bits(blocks) == pytest.approx(best, abs=1e-9)

        channel = rng.dirichlet([3, 3])
        symbol = int(rng.choice(2, p=channel))
        joint = greedy_mec(blocks, channel)
        for message, mass in posterior.items():
            if mass:
                row = joint[partitions.block_of(np.array(message))]
                posterior[message] *= (1 - noise) * row[symbol] / row.sum() + noise / 2
        evidence = sum(posterior.values())
        posterior = {message: mass / evidence for message, mass in posterior.items()}
        receiver.observe(channel, symbol)
        belief = partitions.belief()
        for message, mass in posterior.items():
            assert math.exp(belief.log_probability(message)) == pytest.approx(mass, abs=1e-9)


@pytest.mark.parametrize(("merge", "noise"), [(True, 0.0), (False, 0.0), (False, 0.2)])
def test_the_compiled_round_does_what_the_generic_loop_does(merge, noise):
    marginal, rng = RandomTree(1, 4, 8), np.random.default_rng(0)
    message = np.array(max(support(marginal), key=len))
    generic = IMEC(tree_partitions(marginal), message, merge=merge, noise=noise, seed=5)
    options = {"merge": merge, "noise": noise, "random": uniform_numbers(5)}
    compiled = ARIMECSide(source_of(marginal, "mu"), 4, True, message, **options)
    for channel in rng.dirichlet([1] * 4, 12):
        symbol = generic.send(channel)
        assert compiled.send(channel) == symbol
        for side in (generic, compiled) if noise else ():
            side.observe(channel, symbol)
    assert compiled.log_likelihood() == pytest.approx(generic.log_likelihood())
    assert compiled.partitions.select() == pytest.approx(generic.partitions.select())


def test_the_factored_posterior_under_noise_is_bayes_rule_on_the_senders_choices():
    components, channel, noise = [np.array([0.3, 0.7]), np.array([0.2, 0.3, 0.5])], [0.6, 0.4], 0.1
    channel = np.array(channel)
    executed, grid = [1, 0, 0, 1], (np.arange(400) + 0.5) / 400
    joint = {}
    for message in itertools.product(range(2), range(3)):
        draws = iter(np.tile(grid, len(executed)))
        sender = SequenceIMEC(
            FactoredPartitions(components), message, noise=noise, random=draws.__next__
        )
        joint[message] = components[0][message[0]] * components[1][message[1]]
        for symbol in executed:
            chosen = np.mean([sender.send(channel) == symbol for _ in grid])
            joint[message] *= (1 - noise) * chosen + noise / 2
            sender.observe(channel, symbol)
    receiver = SequenceIMEC(FactoredPartitions(components), noise=noise)
    for symbol in executed:
        receiver.observe(channel, symbol)
    for message, mass in joint.items():
        found = math.exp(receiver.belief().log_probability(message))
        assert found == pytest.approx(mass / sum(joint.values()), abs=0.005)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("symbols", [2, 30])
def test_dropping_values_without_mass_changes_no_bit(symbols, noise):
    rng = np.random.default_rng(symbols)
    holed = np.repeat([0.0, 1 / 150], 150)
    components = [np.full(600, 1 / 600)] * 2 + [rng.dirichlet([0.5] * 200), holed]

    def trace(kind, message):
        draws = np.random.default_rng(0)
        sender = SequenceIMEC(kind(components), [499, 3, 77, 200], noise=noise, random=draws.random)
        other = SequenceIMEC(kind(components), message, noise=noise)
        for channel in draws.dirichlet([1] * symbols, 60):
            symbol = sender.send(channel)
            for side in (sender, other) if noise else (other,):
                side.observe(channel, symbol)
            posteriors = [list(masses) for masses in other.belief().rest.components]
            yield symbol, sender.delivered(), other.candidate(), other.log_likelihood(), posteriors

    for message in (None, [499, 3, 77, 200], [0, 3, 77, 0]):
        expected = list(trace(FactoredPartitions, message))
        assert list(trace(SparseFactoredPartitions, message)) == expected
    assert noise or expected[-1][1]


def test_the_default_search_asks_the_prior_less():
    calls = {}
    for exact_search in (False, True):
        prior = Repeated([0.4, 0.3] + [0.01] * 30, 200)
        receiver = IMEC(tree_partitions(prior, exact_search))
        for symbol in np.random.default_rng(0).integers(2, size=300):
            receiver.observe([0.5, 0.5], symbol)
        calls[exact_search] = prior.calls
    assert calls[False] < 0.7 * calls[True]


def long_sender(length, noise):
    prior = source_of(Repeated([0.5, 0.3, 0.0, 0.2], length), "mu")
    message = [0, 1, 0, 3] * (length // 4)
    sender = ARIMECSide(prior, 4, False, message, noise=noise, random=uniform_numbers(0))
    rng, channel = np.random.default_rng(0), np.array([0.45, 0.55])
    while not sender.delivered():
        symbol = sender.send(channel)
        if noise:
            sender.observe(channel, int(rng.integers(2)) if rng.random() < noise else symbol)
    assert sender.belief().draw(None)[0] == message
    return sender.partitions


def test_ruled_out_nodes_are_dropped():
    tree = long_sender(2000, 0.0).tree
    assert tree.expansions > 2000
    assert len(tree.nodes) <= 256


def test_work_and_memory_under_noise_are_linear():
    short, long = long_sender(200, 0.05), long_sender(2000, 0.05)
    assert long.visits < 12 * short.visits
    assert len(long.tree.details) == long.tree.expansions < 12 * short.tree.expansions
    assert long.tree._used <= 4 * long.tree.expansions


class Singletons:
    def __init__(self, masses):
        self.masses = masses

    def select(self):
        return self.masses

    def block_of(self, message):
        return "abcd".index(message)

    def update(self, posterior):
        self.masses = posterior


def test_a_users_partition_set():
    sender, receiver = IMEC(Singletons([0.25] * 4), "c", seed=0), IMEC(Singletons([0.25] * 4))
    for _ in range(2):
        receiver.observe([0.5, 0.5], sender.send([0.5, 0.5]))
    assert receiver.partitions.masses.tolist() == [0, 0, 1, 0]
    with pytest.raises(McgError, match="symbol 1 is impossible"):
        receiver.observe([1.0, 0.0], 1)
    with pytest.raises(McgError, match=r"partitions.select\(\) sums to 2"):
        IMEC(Singletons([0.5] * 4)).observe([0.5, 0.5], 0)
    with pytest.raises(McgError, match="message is impossible"):
        IMEC(Singletons([0.5, 0.5, 0, 0]), "c").send([0.5, 0.5])
