"""Asking for a return: what is learnt, what is chosen, and what is said."""

import itertools
import json
import pickle
import shutil
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from small_games import QUICK, Coin, Sign, lobby
from stored import GOLDEN

import mcg
from mcg import McgError
from mcg.envs import EpisodeStats, GameSpec
from mcg.train import planned_run, play, train
from mcg.train._actor_critic import PopArt, StandardisingLinear
from mcg.train._distributions import SquashedGaussians
from mcg.train._goal import Goal, calibrate
from mcg.train._tuner import Round, Tuner, Verdict


def training_of(folder):
    return json.loads((folder / "agent.json").read_text())["training"]


def test_the_policy_is_as_random_as_the_return_allows(tmp_path):
    with warnings.catch_warnings(action="error"):
        agent = train(Coin, tmp_path / "a", min_return=0.8, steps=8000, **QUICK)
    assert 0.8 < agent.probabilities([10])[1] < 0.85
    assert mcg.load_agent(tmp_path / "a").fingerprint == agent.fingerprint


@pytest.mark.parametrize(
    "options",
    [{"progress": False}, pytest.param({"steps": 12_000, **QUICK}, marks=pytest.mark.slow)],
)
def test_episodes_are_not_drawn_out_for_entropy(options, tmp_path):
    agent = train(lobby, tmp_path / "a", min_return=0.9, **options)
    assert agent.probabilities(1)[3] > 0.9
    assert 0.2 < agent.probabilities(0)[3] < 0.4  # Uniform play leaves with a chance of 0.25.


@pytest.mark.slow
def test_a_continuous_action_is_as_wide_as_the_return_allows(tmp_path):
    class Aim(Coin):
        action_space = gym.spaces.Box(0, 4, (1,))

        def step(self, action):
            return np.float32([10]), -float((action[0] - 3) ** 2), True, False, {}

    agent = train(Aim, tmp_path / "a", min_return=-0.25, steps=8000, **QUICK)
    played = [play(agent, Aim(), seed) for seed in range(1000)]
    assert -0.26 < np.mean([episode.total_reward for episode in played]) < -0.15
    # A Gaussian of variance 0.2, in cells of width 1/64.
    assert played[0].bits == pytest.approx(np.log2(64 * np.sqrt(0.4 * np.pi * np.e)), abs=0.25)


def test_a_fixed_temperature_gives_the_softmax_of_the_rewards(tmp_path):
    agent = train(Coin, tmp_path / "a", algo="soft-ppo", temperature=0.5, steps=4000, **QUICK)
    assert agent.probabilities([10])[1] == pytest.approx(1 / (1 + np.exp(-2)), abs=0.03)


@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        ("CartPole-v1", {}, "missed its goal: .* not 475. Try more --steps"),
        ("CartPole-v1", {"algo": "ppo"}, "missed its goal: .* not 475. Try --min-return"),
        (Coin, {"learning_rate": 1e-9}, "not clearly better than random play"),
    ],
)
def test_a_failed_agent_is_never_handed_over_in_silence(game, options, cause, tmp_path):
    with pytest.warns(UserWarning, match=cause):
        train(game, tmp_path / "a", steps=16, environments=4, progress=False, **options)


@pytest.mark.parametrize(
    ("game", "table", "given", "algo"),
    [
        ("CartPole-v1", {}, {}, "soft-ppo"),
        ("CartPole-v1", {}, {"batch_size": 64}, "soft-ppo"),
        ("CartPole-v1", {}, {"policy_kwargs": {"net_arch": [4]}}, "soft-ppo"),
        ("CartPole-v1", {"algo": "soft-q"}, {"algo": "ppo"}, "ppo"),
        ("CartPole-v1", {"algo": "soft-q"}, {}, "soft-q"),
        ("CartPole-v1", {"min_return": 9}, {}, "soft-ppo"),
        ("FrozenLake-v1", {}, {"min_return": 0.5}, "value-iteration"),
        ("FrozenLake-v1", {}, {"steps": 1000}, "soft-ppo"),
        ("FrozenLake-v1", {}, {"temperature": 1}, "value-iteration"),
        ("CartPole-v1", {}, {"temperature": 1}, "soft-ppo"),
        ("CartPole-v1", {"sac": {"gamma": 0.9}}, {}, "soft-ppo"),
        ("CartPole-v1", {}, {"n_steps": 128}, "soft-ppo"),
    ],
)
def test_the_algorithm_follows_from_the_game_and_the_settings(game, table, given, algo):
    assert planned_run(GameSpec("game", game, train=table), given)["algo"] == algo


def test_a_checkpoint_from_before_resumes_with_no_algorithm_named(tmp_path):
    shutil.copy(GOLDEN / "checkpoints" / "ppo.checkpoint", tmp_path)
    with pytest.warns(UserWarning, match="missed its goal"):
        train("CartPole-v1", tmp_path / "ppo", resume=True, steps=512, hidden=[8], environments=1)
    assert training_of(tmp_path / "ppo")["algo"] == "ppo"


@pytest.mark.slow
def test_a_stored_checkpoint_keeps_its_curves_its_tuner_and_its_best_policy(tmp_path):
    """It was stopped at step 2,816 of 3,200, while its temperature was rising past 0.18."""
    shutil.copy(GOLDEN / "checkpoints" / "soft-ppo.checkpoint", tmp_path)
    options = {"min_return": 0.8, "steps": 3200, "resume": True, **QUICK}
    del options["batch_size"]
    gym.register("test/Coin-v0", Coin)
    with pytest.raises(McgError, match=r"min_return = 0\.8, not 0\.7"):
        train("test/Coin-v0", tmp_path / "soft-ppo", **options | {"min_return": 0.7})
    agent = train("test/Coin-v0", tmp_path / "soft-ppo", **options)
    assert agent.probabilities([10])[1] > 0.8
    curves = np.genfromtxt(tmp_path / "soft-ppo" / "curves.csv", delimiter=",", names=True)
    assert curves["step"][0] == 256
    assert curves["step"][-1] > 3000
    assert curves["temperature"][curves["step"] > 2816].min() > 0.18


@pytest.mark.parametrize("start", [None, 0, 4, 8])
def test_the_search_finds_the_hottest_that_passes_wherever_it_starts(start):
    for last in range(-1, 9):
        assert mcg.train.hottest(range(9), last.__ge__, start) == last


def test_the_modules_that_older_saved_models_name_still_import():
    assert pickle.loads(b"cmcg.train.algorithms._actor_critic\nPopArt\n.") is PopArt
    assert pickle.loads(b"cmcg.train.algorithms._images\nImageFeatures\n.")


def tuned(goal, mean_at, rounds=200):
    """Run a tuner on a stand-in learner, whose return is a function of the temperature."""
    tuner, rng, verdicts = Tuner(Goal(goal, 0.0), 1.0), np.random.default_rng(0), []
    while not tuner.is_finished and len(verdicts) < rounds:
        returns = mean_at(tuner.temperature) + 3 * rng.standard_normal(500)
        verdicts.append(tuner.update(Round(returns.tolist(), 20.0, 1.0, 1.0, 0.0)))
    assert tuner.is_finished
    return tuner, verdicts


@pytest.mark.parametrize(("goal", "settled"), [(80, 80), (None, 95), (120, 98)])
def test_the_tuner_holds_the_goal_or_else_stays_near_the_best_and_stops(goal, settled):
    def mean_at(temperature):
        return 100 - 8 * np.log1p(temperature**2)

    tuner, _ = tuned(goal, mean_at)
    expected = optimize.brentq(lambda temperature: mean_at(temperature) - settled, 0, 100)
    assert tuner.kept_temperature == pytest.approx(expected, rel=0.2)


def test_the_tuner_seeks_entropy_when_the_goal_is_a_perfect_return():
    tuner = Tuner(Goal(500.0, 0.0), 1.0)
    for _ in range(10):
        tuner.update(Round([500.0] * 32, 5.0, 1.0, 1.0, 0.0))
    assert tuner.temperature > 0.3  # It starts at 0.05.


def test_the_tuner_goes_back_after_a_collapse():
    tuner, verdicts = tuned(80, lambda temperature: 100 if temperature < 2 else 10)
    assert Verdict.GO_BACK in verdicts
    assert 1.5 < tuner.kept_temperature < 2


def test_a_good_policy_with_far_less_entropy_does_not_replace_the_kept_one():
    tuner, returns = Tuner(Goal(80.0, 0.0), 1.0), [90.0, 92.0] * 16
    verdicts = [tuner.update(Round(returns, 20.0, bits, 1.0, 0.0)) for bits in (1, 1, 0.97, 0.9)]
    assert verdicts == [Verdict.KEEP, Verdict.KEEP, Verdict.KEEP, Verdict.GO_ON]


@pytest.mark.parametrize(
    ("means", "chosen"),
    [([95, 100], (0, 1.5)), ([70, 95, 100], (1, 1.5)), ([50, 70, 70], (1, 0.15))],
)
def test_an_earlier_policy_stands_in_for_one_that_no_factor_confirms(means, chosen):
    def play(policy, factor):
        return itertools.repeat(EpisodeStats(means[policy] - 10 * factor, 1000, 0.0))

    assert calibrate(play, len(means), Goal(80.0, 0.0)) == chosen


def test_the_entropy_of_a_squashed_gaussian():
    mean, std = 0.7, 0.6

    def integrand(action):
        density = stats.norm.pdf(np.arctanh(action), mean, std) / (1 - action**2)
        return -density * np.log(density + 1e-300)

    found = SquashedGaussians(np.array([[mean], [np.log(std)]]), None).bonus()
    assert found.item() == pytest.approx(integrate.quad(integrand, -1, 1)[0], abs=1e-3)


def test_normalising_layers_follow_their_data():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        inputs = torch.randn(300, 2) * torch.tensor([0.01, 50]) + torch.arange(300)[:, None] / 1e3
        layer, head = StandardisingLinear(torch.nn.Linear(2, 3)), PopArt(2)
    for batch in inputs.split([100, 200]):
        layer.observe(batch)
    torch.testing.assert_close(layer.std, inputs.std(0, correction=0))
    torch.testing.assert_close(layer(inputs), inputs @ layer.weight.T + layer.bias)
    head.observe(inputs[:, 0])
    torch.nn.init.ones_(head.weight)
    before = head(inputs)
    head.observe(inputs[:, 1])
    torch.testing.assert_close(head(inputs), before)


@pytest.mark.slow
@pytest.mark.parametrize(("game", "least"), [("Taxi-v4", 7), ("MountainCar-v0", -115)])
@pytest.mark.filterwarnings("ignore:The agent missed")
def test_a_standard_game_is_solved_with_no_settings(game, least, tmp_path):
    agent, env = train(game, tmp_path / "a", progress=False), gym.make(game)
    assert np.mean([play(agent, env, seed).total_reward for seed in range(100)]) >= least
    trajectory = mcg.load(game, agent=agent).send("Meet me at noon.", seed=0)
    assert mcg.receive(trajectory, agent=agent).message == "Meet me at noon."


def test_random_play_cannot_foresee_the_games_draws():
    episodes = mcg.train.random_play(Sign(gym.spaces.Discrete(2), 0, 1), first_seed=7)
    assert mcg.train.Evaluation(episodes).returns(1000).mean() == pytest.approx(0.5, abs=0.05)
