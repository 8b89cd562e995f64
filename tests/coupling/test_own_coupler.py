"""A user's coupler works wherever ours do, and the checker finds what is wrong with one."""

import dataclasses
import math
import random
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import own_coupler
import pytest
from own_coupler import End, OneByOne

import mcg
from mcg import McgError
from mcg.coupling import IMEC, Belief, CouplerConfig, MessageSpace, check_coupler, pick
from mcg.eval import sweep
from mcg.priors import Tabular, UniformBytes
from mcg.stego import Key, hide, reveal

MESSAGE = "Meet me at noon."


def coupler_of(end, **members):
    return type("Mine", (), {"name": "mine", "encoder": end, "decoder": end, **members})()


def test_a_trajectory_names_it_and_the_receiver_must_be_handed_it(tmp_path):
    mcg.load("CodeCart", coupler=OneByOne()).send(MESSAGE, seed=0).save(tmp_path / "run")
    assert mcg.Trajectory.load(tmp_path / "run").header["coupler"] == "one-by-one"
    assert mcg.receive(tmp_path / "run", coupler=OneByOne).message == MESSAGE
    with pytest.raises(McgError, match="unknown coupler 'one-by-one'; pass it as"):
        mcg.receive(tmp_path / "run")
    with pytest.raises(McgError, match="the coupler differs"):
        mcg.receive(tmp_path / "run", coupler="arimec")


def test_commands_import_it_when_the_user_names_it_and_never_for_a_file(cli, refused):
    shutil.copy(own_coupler.__file__, "in_this_folder.py")
    option = "--coupler", "in_this_folder:OneByOne"
    sent = mcg.load("CodeGrid").send("Hi", seed=0)
    dataclasses.replace(sent, header=sent.header | {"coupler": option[1]}).save("forged.npz")
    assert "unknown coupler" in refused("receive", "forged.npz")
    assert "in_this_folder" not in sys.modules
    cli("send", "CodeCart", MESSAGE, "-o", "run.npz", *option)
    assert cli("receive", "run.npz", *option)[1] == MESSAGE.encode()
    assert "has no 'Other'" in refused("receive", "run.npz", "--coupler", "in_this_folder:Other")


def test_it_plays_the_gymnasium_game():
    env = gym.make("mcg/CodeCart-v0", coupler=OneByOne())
    observation, info = env.reset(seed=0)
    sender = env.get_wrapper_attr("sender")()
    while "correct" not in info:
        observation, *_, info = env.step(sender.act(observation["state"]))
    assert info["correct"]


@pytest.mark.parametrize("key", [None, Key(bytes(32))])
def test_it_hides_text(key):
    assert reveal(hide("Hi.", key, coupler=OneByOne()), key, coupler=OneByOne()) == "Hi."


@pytest.mark.parametrize("games", [1, pytest.param(2, marks=pytest.mark.slow)])  # A worker each.
def test_workers_play_it_though_they_could_not_import_it(games):
    options = {"tokens": [10, 70], "games": games, "prior": "bytes", "couplers": [coupler_of(End)]}
    rows = sweep("CodeCart", **options, jobs=2)
    assert [(row["coupler"], row["error_rate"]) for row in rows] == [("mine", 0), ("mine", 1)]
    assert rows == sweep("CodeCart", **options)


class Mute(End):
    def send(self, channel):
        return pick(channel, self.random())

    def observe(self, channel, symbol):
        pass


def test_a_journal_does_not_outlive_a_change_to_the_coupler(tmp_path):
    options = {"tokens": [4], "games": 2, "prior": "bytes", "journal": tmp_path / "journal"}
    rates = [
        sweep("CodeCart", couplers=[coupler_of(end)], **options)[0]["error_rate"]
        for end in (End, Mute)
    ]
    assert rates == [0, 1]
    with pytest.raises(McgError, match="two couplers are named 'mine'"):
        sweep("CodeCart", couplers=[coupler_of(End), coupler_of(Mute)])


def test_a_send_that_would_never_arrive_stops():
    with pytest.raises(McgError, match="mine has not delivered"):
        mcg.load("CodeCart", coupler=coupler_of(Mute), prior="bytes").send("", seed=0)


def test_a_send_stops_once_a_receiver_would_have_given_up():
    class Fickle(Mute):
        def belief(self):
            self.certain.append(0)
            return Belief(self.certain, UniformBytes(1).source([0]))

    with pytest.raises(McgError, match="256 wrong messages"):
        mcg.load("CodeCart", coupler=coupler_of(Fickle), prior="bytes").send("", seed=0)


def test_its_likelihood_by_hand():
    space = MessageSpace.of(Tabular([0.5, 0.5]))
    encoder = CouplerConfig(OneByOne()).encoder(space, [1], lambda: 0.0)
    encoder.send(np.array([0.25, 0.25, 0.5]))
    assert encoder.log_likelihood() == pytest.approx(math.log(0.5))


class Greedy(End):
    def send(self, channel):
        self.random = lambda: 0.0
        return super().send(channel)


class Forgetful(End):
    def belief(self):
        return Belief(self.certain, self.node)


class Unseeded(End):
    def send(self, channel):
        self.random = random.random
        return super().send(channel)


class Reckless(End):
    def send(self, channel):
        return 0


class Whisperer:
    name = "whisperer"

    def encoder(self, setup, message, random):
        self.message = message
        return Mute(setup, message, random)

    def decoder(self, setup):
        end = Mute(setup)
        end.certain, end.posterior = getattr(self, "message", []), np.empty(0)
        return end


@pytest.mark.parametrize(
    ("coupler", "cause"),
    [
        (coupler_of(Greedy), "the channel's marginal"),
        (coupler_of(Forgetful), "the prior's marginal"),
        (coupler_of(Mute), "does not decode"),
        (Whisperer(), "does not decode"),
        (coupler_of(Unseeded), "does not repeat"),
        (coupler_of(Reckless), "sent 0, which the channel gives no probability"),
        (coupler_of(End, name="arimec"), "built-in coupler's name"),
    ],
)
def test_the_checker_names_each_fault(coupler, cause):
    with pytest.raises(McgError, match=cause):
        check_coupler(coupler, samples=1000)


@pytest.mark.parametrize("name", ["arimec", "interval"])
def test_ours_pass_the_checker(name):
    assert check_coupler(name, samples=1000) is None


class Table(IMEC):
    """TIMEC over every whole message, which only a small prior allows."""

    def __init__(self, setup, message=None, random=None):
        self.root, self.leaves, pending = setup.prior, {}, [((), setup.prior, 1.0)]
        for prefix, node, mass in pending:
            masses = node.probabilities()
            pending += [((*prefix, s), node.after(s), mass * m) for s, m in enumerate(masses) if m]
            if not len(masses):
                self.leaves[prefix] = mass
        seed = random and int(random() * 2**53)
        super().__init__(self, message, merge=False, noise=setup.noise, seed=seed)

    def select(self):
        return list(self.leaves.values())

    def block_of(self, message):
        return list(self.leaves).index(tuple(message))

    def update(self, posterior):
        self.leaves = dict(zip(self.leaves, posterior, strict=True))

    def belief(self):
        return Belief([], Leaves(self.leaves))


class Leaves(mcg.coupling.Source):
    def __init__(self, leaves):
        self.leaves = leaves

    def probabilities(self):
        if () in self.leaves:
            return np.empty(0)
        masses = np.bincount([leaf[0] for leaf in self.leaves], list(self.leaves.values()))
        return masses / masses.sum()

    def after(self, symbol):
        return Leaves({leaf[1:]: mass for leaf, mass in self.leaves.items() if leaf[0] == symbol})


def test_noise_needs_a_coupler_that_handles_it():
    with pytest.raises(McgError, match="handles_noise"):
        mcg.load("CodeCart", coupler=OneByOne(), noise=0.05)
    assert check_coupler(coupler_of(Table, handles_noise=True), samples=300) is None


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def Mine(): ...", "has no encoder"),
        ("class Mine: encoder = decoder = None", "needs a `name`"),
        ("class Mine:\n  encoder = decoder = None\n  def __init__(self, size): ...", "'size'"),
    ],
)
def test_a_file_that_names_no_coupler_gets_one_line(refused, source, cause):
    Path("wrong.py").write_text(source)
    assert cause in refused("send", "CodeGrid", "Hi", "-o", "run.npz", "--coupler", "wrong.py:Mine")
