"""A receiver that sees states only."""

import dataclasses
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from marginals import RandomTree, support

import mcg
from mcg import McgError
from mcg.coupling import IMEC, Belief, MessageSpace, check_coupler, greedy_mec, information, pick
from mcg.coupling._couplers import CouplerConfig
from mcg.meme import Channel
from mcg.priors import Factored, Tabular
from mcg.stego import Key

MESSAGE = "Meet me at noon."


def uniform(actions):
    return lambda observation: np.full(actions, 1 / actions)


def wheel(**options):
    env = gym.make("mcg/Wheel-v0", max_episode_steps=25)
    return mcg.load(env, agent=uniform(2), **{"states_only": True} | options)


def wheel_dynamics(region, following):
    return [
        0.8 * (following == (region + turn) % 3) + 0.2 * (following == region) for turn in (1, -1)
    ]


@pytest.mark.parametrize(
    ("coupler", "prior", "padding"),
    [
        ("arimec", RandomTree(0, 3, 3), 0),
        ("arimec", RandomTree(2, 3, 3, ragged=False), 1),  # It has the fine partitions.
        ("arimec-exact", RandomTree(1, 3, 3), 0),
        ("fimec", Factored([[0.3, 0.7], [0.2, 0.3, 0.5]]), 0),
        ("fimec", Tabular([0.1, 0.2, 0.3, 0.15, 0.25]), 0),  # TIMEC.
    ],
)
def test_the_posterior_is_bayes_rule_over_every_message(coupler, prior, padding):
    """Each message's own sender says what it would do, and so gives that message's likelihood."""
    config, rng = CouplerConfig(coupler, soft=True), np.random.default_rng(0)
    posterior, draw = support(prior), [0.0]
    space = dataclasses.replace(MessageSpace.of(prior), padding=padding)
    senders = {x: config.encoder(space, x, lambda: draw[0]) for x in posterior}
    decoder = config.decoder(space)

    def chance_of_action_0(sender, policy):  # By bisection on the sender's one random number.
        low, high = 0.0, 1.0
        for _ in range(36):
            draw[0] = (low + high) / 2
            low, high = (draw[0], high) if sender.send(policy) == 0 else (low, draw[0])
        return low

    for policy, likelihoods in zip(rng.dirichlet([3, 3], 8), rng.random((8, 2)), strict=True):
        chances = {x: chance_of_action_0(sender, policy) for x, sender in senders.items()}
        assert sum(posterior[x] * chances[x] for x in posterior) == pytest.approx(policy[0])
        for x, chance in chances.items():
            posterior[x] *= likelihoods @ [chance, 1 - chance] / (likelihoods @ policy)
        for side in (decoder, *senders.values()):
            side.observe(policy, likelihoods)
        for x, mass in posterior.items():
            assert math.exp(decoder.belief().log_probability(x)) == pytest.approx(mass, abs=1e-8)


def test_the_mean_information_is_the_channels():
    half = np.array([0.5, 0.5])
    flip = 0.1  # Noise of 0.2 replaces an action by the other one half of the time.
    capacity = 1 + flip * math.log2(flip) + (1 - flip) * math.log2(1 - flip)
    assert information(half, 0, 0.2) == pytest.approx(capacity)
    assert information(half, np.array([0.2, 0.2]), 0.0) == 0.0
    assert information(half, np.array([0.8, 0.0]), 0.0) == pytest.approx(1.0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"whiten": False},
        {"prior": "bytes"},
        {"coupler": "fimec"},
        {"noise": 0.2},
        {"key": Key(bytes(32))},
        {"dynamics": wheel_dynamics, "states_only": None},
    ],
)
def test_a_message_is_read_from_the_states(options, tmp_path):
    wheel(**options).send(MESSAGE, seed=0).save(tmp_path / "run.npz")
    assert "actions" not in np.load(tmp_path / "run.npz")
    needed = {name: options.get(name) for name in ("key", "dynamics")}
    assert mcg.receive(tmp_path / "run.npz", agent=uniform(2), **needed).message == MESSAGE


def test_rainy_taxi_needs_no_flag_and_no_game(cli):
    Path("agent.py").write_text("def policy(state):\n    return [0.25] * 4 + [0, 0]")
    Path("rainy.toml").write_text('environment = "Taxi-v4"\n[options]\nis_rainy = true')
    agent = "--agent", "agent.py:policy"
    assert cli("send", "rainy.toml", MESSAGE, *agent, "--states-only", "-o", "run.npz")[0] == 0
    Path("rainy.toml").unlink()
    assert cli("receive", "run.npz", *agent)[1] == MESSAGE.encode()


@pytest.mark.parametrize("tells_starts", [False, True])
def test_your_own_loop(tells_starts):
    game, env = wheel(), gym.make("mcg/Wheel-v0", max_episode_steps=7)
    sender, receiver = game.sender(MESSAGE), game.receiver()
    (observation, _), start = env.reset(seed=0), True
    while not sender.done:
        action = sender.act(observation, episode_start=start if tells_starts else None)
        following, _, _, start, _ = env.step(action)
        for side in (sender, receiver):
            side.observe(observation, next_observation=following)
        observation = env.reset()[0] if start else following
    assert receiver.guess().message == MESSAGE
    assert mcg.receive(sender.trajectory(), agent=uniform(2)).message == MESSAGE


@pytest.mark.parametrize("states_only", [False, True])
def test_a_mask_that_was_not_given_is_not_made_up(states_only):
    agent, env = mcg.load_agent(uniform(6), wrappers=["ActionMask"]), gym.make("Taxi-v4")
    sender = mcg.load("Taxi-v4", agent=agent, states_only=states_only).sender("Hi")
    observation, info = env.reset(seed=2)
    while not sender.done:
        action = sender.act(observation, action_mask=info["action_mask"])
        following, *_, info = env.step(action)
        sender.observe(observation, action, next_observation=following)
        observation = following
    sent = sender.trajectory()
    assert mcg.receive(sent, agent=agent).message == "Hi"
    finals = sent.final_observations
    assert not finals["action_mask"].any() if states_only else finals is None


def test_dynamics_that_disagree_stop_the_sender_at_that_step():
    def never_stays(region, following):
        return [following == (region + turn) % 3 for turn in (1, -1)]

    states = wheel().send(MESSAGE, seed=0).observations
    step = np.flatnonzero(np.diff(states) == 0)[0]  # Whether it stays is the seed's doing.
    for noise in (0.0, 0.1):
        with pytest.raises(McgError, match=f"step {step}: the dynamics disagree with the game"):
            wheel(dynamics=never_stays, noise=noise).send(MESSAGE, seed=0)


@pytest.mark.parametrize(
    ("dynamics", "cause"),
    [
        (lambda *_: [1, 1, 1], r"step 0: the dynamics must give shape \(2,\)"),
        (lambda *_: [1, np.nan], "finite numbers"),
        (lambda *_: [1, -1], "finite numbers"),
        (lambda *_: "left", "a list of numbers"),
        (lambda *_: [1, 1], "learns almost nothing"),
        (lambda *it: np.add(wheel_dynamics(*it)[::-1], 0.05), r"step \d\d: .* keep calling"),
        (lambda one: [1, 1], "must take an observation and the next"),
    ],
)
def test_bad_dynamics_are_named(dynamics, cause):
    with pytest.raises(McgError, match=cause):
        wheel(dynamics=dynamics).send(MESSAGE, seed=0)


def test_dynamics_with_a_memory_are_found_out():
    rng = np.random.default_rng(0)
    game = wheel(dynamics=lambda *states: np.add(wheel_dynamics(*states), rng.random(2) / 100))
    with pytest.raises(McgError, match="no receiver could read this"):
        game.send(MESSAGE, seed=0)


def test_what_cannot_work_is_refused():
    for options, cause in [
        ({"coupler": "interval"}, "cannot update from states alone"),
        ({"states_only": False, "dynamics": wheel_dynamics}, "no effect"),
    ]:
        with pytest.raises(McgError, match=cause):
            wheel(**options)
    with pytest.raises(McgError, match="pass --dynamics"):
        mcg.load("CodeCart", states_only=True)
    with pytest.raises(McgError, match="pass them as --dynamics"):
        mcg.receive(wheel(dynamics=wheel_dynamics).send("", seed=0), agent=uniform(2))
    sent = wheel().send("", seed=0)
    with pytest.raises(McgError, match="no effect"):
        mcg.receive(sent, agent=uniform(2), dynamics=wheel_dynamics)
    with pytest.raises(McgError, match="not a table"):
        mcg.receive(dataclasses.replace(sent, transitions=np.zeros(3)), agent=uniform(2))


class SoftEnd:
    """TIMEC over the listed messages of a small prior, as a user would write it."""

    def __init__(self, setup, message=(), random=None):
        self.setup, self.message, self.random = setup, tuple(message), random
        self.posterior = dict(listed(setup.prior))

    def joint(self, channel):
        return greedy_mec(list(self.posterior.values()), channel)

    def send(self, channel):
        symbol = pick(self.joint(channel)[list(self.posterior).index(self.message)], self.random())
        if not self.setup.soft:
            self.observe(channel, symbol)
        return symbol

    def observe(self, channel, seen):
        masses = self.joint(channel) @ (seen if self.setup.soft else np.eye(len(channel))[seen])
        self.posterior = dict(zip(self.posterior, masses / masses.sum(), strict=True))

    def belief(self):
        return Belief([], Listed(self.posterior, ()))


def listed(node, prefix=(), mass=1.0):
    if not len(node.probabilities()):
        yield prefix, mass
    for symbol, chance in enumerate(node.probabilities()):
        if chance:
            yield from listed(node.after(symbol), (*prefix, symbol), mass * chance)


@dataclasses.dataclass
class Listed(mcg.coupling.Source):
    masses: dict
    prefix: tuple

    def probabilities(self):
        depth, children = len(self.prefix), np.zeros(3)
        for x, mass in self.masses.items():
            if x[:depth] == self.prefix and len(x) > depth:
                children[x[depth]] += mass
        return np.empty(0) if self.prefix in self.masses else children / children.sum()

    def after(self, symbol):
        return Listed(self.masses, (*self.prefix, symbol))


class Soft:
    name, encoder, decoder, handles_likelihoods = "soft", SoftEnd, SoftEnd, True


def test_your_own_coupler_takes_likelihoods_or_says_that_it_cannot():
    check_coupler(Soft, samples=200)
    with pytest.raises(McgError, match="does not set `handles_likelihoods`"):
        Channel(0.0, wheel_dynamics).coupler(type("Hard", (Soft,), {"handles_likelihoods": False}))


def test_generic_imec_refuses_impossible_likelihoods():
    side = IMEC(mcg.coupling.FactoredPartitions([np.array([0.5, 0.5])]), soft=True)
    for likelihoods, cause in [([0, 1], "impossible"), ([1], "shape"), ([1, -1], "not negative")]:
        with pytest.raises(McgError, match=cause):
            side.observe([1.0, 0.0], likelihoods)


@pytest.mark.parametrize(
    "table",
    [
        np.full((16, 4, 16), 1 / 16).tolist(),
        {(0, 0): [(1.0, 0, 0.0, False)]},
        {0: {0: 1}},
        {0: {0: {1: 1.0}}},
        {0: {0: [(1.0, (0, 1))]}},
        {0: {0: [(5, 0.5)]}},
    ],
)
def test_a_table_of_another_form_is_refused(table):
    env = gym.make("FrozenLake-v1")
    env.unwrapped.P = table
    with pytest.raises(McgError, match=r"P\[state\]\[action\] must list"):
        mcg.load(env, agent=uniform(4), states_only=True)
