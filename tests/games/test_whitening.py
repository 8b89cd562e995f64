"""Every single message follows the policy, and a key keeps it secret."""

import math
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import chisquare, kstest

import mcg
from mcg import McgError
from mcg.codes import Payload, WhitenedCode, code_for, message_bits
from mcg.codes._whitening import SYMBOLS
from mcg.coupling import Belief, CouplerConfig, uniform_numbers
from mcg.envs import ActuatorNoise
from mcg.priors import LanguageModel
from mcg.stego import Key

KEY = Key(bytes(range(32)))
MESSAGE = "Meet me at noon."


class Rounds(gym.Env):
    """Three steps, whose observation is their number."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        return self.steps, 0.0, self.steps == 3, False, {}


POLICY = np.array([[0.7, 0.2, 0.1], [0.05, 0.5, 0.45], [0.3, 0.3, 0.4], [1 / 3] * 3])


def rounds(**options):
    return mcg.load(Rounds(), agent=lambda step: POLICY[step], **options)


def first_episode(game, message, seed, noise):
    env, sender, chosen = ActuatorNoise(Rounds(), noise), game.sender(message, seed=seed), []
    observation, _ = env.reset(seed=seed)
    for _ in range(3):
        chosen.append(sender.act(observation))
        following, *_, info = env.step(chosen[-1])
        sender.observe(observation, info["executed_action"])
        observation = following
    return tuple(chosen)


def fit_to_the_policy(game, message, noise=0.0, seeds=1000):
    counts = Counter(first_episode(game, message, seed, noise) for seed in range(seeds))
    expected = np.einsum("i,j,k->ijk", *(game.agent.probabilities(step) for step in range(3)))
    return chisquare([counts[it] for it in np.ndindex(3, 3, 3)], seeds * expected.ravel()).pvalue


@pytest.mark.parametrize(
    ("message", "options"),
    [("OK", {}), ("OK", {"noise": 0.2}), (bytes(9), {"prior": "bytes"}), ("", {"key": KEY})],
)
def test_one_fixed_message_has_the_policys_distribution(message, options, monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr("secrets.token_bytes", lambda size=32: rng.bytes(size))
    assert fit_to_the_policy(rounds(**options), message, options.get("noise", 0.0)) > 1e-3


def test_without_whitening_it_has_not():
    assert fit_to_the_policy(rounds(whiten=False), "OK", seeds=100) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_steps_at_a_messages_end_follow_the_policy_too(noise):
    """An empty message takes 64 bits, and its padding about 50 more."""
    game, steps, seeds = rounds(prior="bytes", noise=noise), 150, 3000
    counts, rng = np.zeros((steps, 3)), np.random.default_rng(0)
    for seed in range(seeds):
        sender = game.sender(b"", seed=seed)
        for step in range(steps):
            action = sender.act(0)
            counts[step, action] += 1
            sender.observe(0, int(rng.integers(3)) if rng.random() < noise else action)
    fits = chisquare(counts, seeds * game.agent.probabilities(0), axis=1).pvalue
    assert fits.min() > 1e-3 / steps
    assert kstest(fits, "uniform").pvalue > 1e-3


def whitened(seed, model=None):
    inner = code_for(model, CouplerConfig("arimec"), scrambles=False)
    return WhitenedCode(inner, seed, uniform_numbers(seed))


def test_a_whitened_message_costs_its_information_and_is_a_leaf_of_the_tree():
    model, extra = LanguageModel(), []
    for seed in range(20):
        symbols = whitened(seed, model).encode(Payload.of(MESSAGE))
        code = whitened(seed, model)
        assert Belief([], code.space().source).log_probability(symbols) > -math.inf
        assert code.decode(symbols[:-8]) == (Payload.of(MESSAGE), True)
        assert not code.decode(symbols[:-9])[1]
        extra.append(-np.log2(SYMBOLS[symbols[:-8]]).sum() - message_bits(MESSAGE))
    assert 0 < min(extra) < np.mean(extra) < 8


def test_a_reader_can_take_back_any_number_of_symbols():
    payload = Payload.of(bytes(range(200)))
    symbols, code = whitened(1).encode(payload), whitened(1)
    for kept in (len(symbols) - 20, 150, 3, 0):
        wrong = [*symbols[:kept], *((symbol + 1) % len(SYMBOLS) for symbol in symbols[kept:])]
        assert not code.decode(wrong)[1]
        assert code.decode(symbols) == (payload, True)


@pytest.mark.parametrize("options", [{}, {"noise": 0.3}, {"coupler": "arimec-exact"}])
def test_a_receiver_has_the_message_from_the_step_at_which_the_sender_is_done(options):
    game = rounds(**options)
    for seed in range(4):
        eager, steps = game.receiver(seed=seed), []
        game.send("Hi", seed=seed, on_step=steps.append)
        for step in steps:
            step.show_to(eager)
            assert eager.guess().verified == step.delivered
        for extra in range(3):  # One that is asked only once.
            lazy = game.receiver(seed=seed)
            for step in steps[: [it.delivered for it in steps].index(True) + 1 + extra]:
                step.show_to(lazy)
            assert lazy.guess().message == "Hi"


def test_the_guess_sharpens():
    game, guesses = mcg.load("CodeCart"), []
    receiver = game.receiver(seed=3)

    def follow(step):
        step.show_to(receiver)
        guesses.append(receiver.guess().message)

    game.send(f"{MESSAGE} Bring the map.", seed=3, on_step=follow)
    assert {"Meet me", "Meet me at"} & set(guesses[:70])


@pytest.mark.parametrize("coupler", ["arimec", "interval", "fimec"])
@pytest.mark.parametrize("prior", [None, "english"])
def test_a_keyed_message_needs_its_key(coupler, prior):
    sent = mcg.load("CodeCart", key=KEY, coupler=coupler, prior=prior).send(MESSAGE * 3, seed=0)
    assert mcg.receive(sent, key=KEY).message == MESSAGE * 3
    with pytest.raises(McgError, match="sent with a key"):
        mcg.receive(sent)
    with pytest.raises(mcg.UndeliveredError, match="the key is wrong") as caught:
        mcg.receive(sent, key=Key(bytes(32)))
    assert not caught.value.guess.message


def test_with_a_key_only_a_prior_compresses():
    text = "Meet me at the old bridge at noon, and bring the map with you. " * 3
    plain, short = (mcg.load("CodeGrid", key=KEY, prior=it) for it in (None, "english"))
    assert len(short.send(text, seed=0)) < 0.6 * len(plain.send(text, seed=0))


def test_with_a_key_the_seed_predicts_no_action():
    """After delivery, only the sender's own draws decide. The seed is in the header."""
    game = rounds(key=KEY)
    plays = []
    for _ in range(2):
        sender = game.sender("", seed=0)
        plays.append([sender.act(2) for _ in range(500)])
    assert sender.done
    assert plays[0][:30] != plays[1][:30]
    # The same draws would give the same actions wherever both had finished.
    assert not any(plays[0][-30:] == plays[1][start : start + 30] for start in range(471))


def test_a_key_works_in_the_commands_and_in_a_loop_of_your_own(cli, refused):
    for name in ("key", "other"):
        cli("stego", "keygen", "-o", name)
    assert cli("send", "CodeCart", MESSAGE, "--key", "key", "-o", "run.npz")[0] == 0
    assert cli("receive", "run.npz", "--key", "key")[1] == MESSAGE.encode()
    assert "pass it as --key" in refused("receive", "run.npz", "-o", "out")
    assert "the key is wrong" in refused("receive", "run.npz", "--key", "other", "-o", "out")
    assert not Path("out").exists()

    game = rounds(key="key")
    sender, receiver = game.sender(MESSAGE), game.receiver()
    while not sender.done:
        receiver.observe(1, sender.act(1))
    assert receiver.guess().message == MESSAGE


def test_a_games_key_covers_its_broadcasts(tmp_path):
    game = mcg.load("CodeCart", key=KEY)
    game.broadcast("Hi", tmp_path / "log.csv", seed=0)
    assert mcg.watch("CodeCart", tmp_path / "log.csv", key=KEY).message == "Hi"
    with pytest.raises(McgError):
        mcg.watch("CodeCart", tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--coupler interval --no-whiten", "has no effect"),
        ("--coupler fimec --no-whiten", "has no effect"),
        ("--coupler fimec --prior-top-k 3", "have no effect"),
        ("--coupler fimec --prior gpt2", "have no effect"),
        ("--key key --prior-prompt Hello", "only --prior turns compression on"),
        ("--key key --coupler midpoint", "could be told"),
    ],
)
def test_options_that_cannot_work_are_refused(refused, flags, cause):
    KEY.save("key")
    assert cause in refused("send", "CodeCart", "Hi", "-o", "run.npz", *flags.split())


def test_a_key_is_refused_for_a_trajectory_that_had_none():
    with pytest.raises(McgError, match="sent without a key"):
        mcg.receive(mcg.load("CodeGrid").send("Hi", seed=0), key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "message", ["OK", "https://example.org/a", "正午に会いましょう。", bytes(32)]
)
def test_a_trained_taxi_keeps_its_return(message, tmp_path):
    agent = mcg.train.train("Taxi-v4", tmp_path / "taxi", min_return=5, progress=False)
    game = mcg.load("Taxi-v4", agent=agent)
    returns = np.concatenate([game.send(message, seed=seed).returns for seed in range(150)])
    assert returns.mean() == pytest.approx(5, abs=3.5 * returns.std() / len(returns) ** 0.5)


@pytest.mark.parametrize("whiten", [0, np.False_])
def test_any_false_value_turns_whitening_off(whiten):
    trajectory = mcg.load("CodeGrid", whiten=whiten).send("Hi", seed=0)
    assert trajectory.header["whitened"] is False
