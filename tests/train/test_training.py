import collections
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import special, stats

from mcg import load_agent
from mcg._utils.errors import McgError
from mcg.envs._spec import GameSpec
from mcg.train import DiscreteSAC, SoftQ, _learning, play, train
from mcg.train._drills import Drills

pytestmark = pytest.mark.filterwarnings("ignore:SAC missed", "ignore:The agent")

PAYOFFS = np.array([[1.0, 0.5, 0.0], [0.0, 0.0, 1.0]])
TEMPERATURE = 0.5


class TwoSteps(gym.Env):
    """Action 0 leads from the first row of `PAYOFFS` to the second. Others end the game."""

    observation_space = gym.spaces.Box(10, 30, (1,))
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row = 0
        return np.float32([10]), {}

    def step(self, action):
        reward, ended = PAYOFFS[self.row, action], bool(self.row or action)
        self.row = 1
        return np.float32([30]), reward, ended, False, {}


class Aim(gym.Env):
    """One continuous action, best at 3."""

    observation_space = gym.spaces.Box(10, 30, (1,))
    action_space = gym.spaces.Box(0, 4, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([10]), {}

    def step(self, action):
        return np.float32([10]), -float((action[0] - 3) ** 2), True, False, {}


class Dials(Aim):
    """Two dials, each with a payoff for each of its settings."""

    action_space = gym.spaces.MultiDiscrete([3, 2], start=[-1, 4])

    def step(self, action):
        assert action in self.action_space
        reward = PAYOFFS[0, action[0] + 1] + PAYOFFS[1, action[1] - 3]
        return np.float32([10]), reward, True, False, {}


gym.register("test/Dials-v0", Dials)
gym.register("test/TwoSteps-v0", TwoSteps)
gym.register("test/Aim-v0", Aim)
QUICK = {"hidden": [16], "environments": 8, "learning_rate": 0.02, "progress": False}
REPLAY = {"learning_starts": 64, "batch_size": 64, "gradient_steps": 1, "n_steps": 1}
TRAINERS = {
    "soft-q": ("test/TwoSteps-v0", {"algo": "soft-q", "target_update_interval": 10, **REPLAY}),
    "sac": ("test/TwoSteps-v0", {"algo": "sac", "target_update_interval": 10, **REPLAY}),
    "ppo": ("test/TwoSteps-v0", {"algo": "ppo", "n_steps": 16, "batch_size": 128, "n_epochs": 2}),
    "continuous sac": (
        "test/Aim-v0",
        {"algo": "sac", **REPLAY, "hidden": [32, 32], "learning_rate": 0.01},
    ),
}


def quick_train(trainer, output, **options):
    game, settings = TRAINERS[trainer]
    if "policy_kwargs" in options:
        settings = settings | {"hidden": None}
    return train(game, output, **(QUICK | settings | options))


@pytest.mark.parametrize("trainer", ["soft-q", "sac"])
def test_off_policy_trainers_learn_the_soft_optimal_policy(trainer, tmp_path):
    agent = quick_train(trainer, tmp_path / "a", steps=2400, temperature=TEMPERATURE, gamma=0.5)
    first, second = PAYOFFS / TEMPERATURE
    first[0] += 0.5 * (special.logsumexp(second) - np.log(3))
    np.testing.assert_allclose(agent.probabilities([10]), special.softmax(first), atol=0.02)
    np.testing.assert_allclose(agent.probabilities([30]), special.softmax(second), atol=0.02)


def test_ppo_learns_a_softmax_of_the_rewards_at_its_temperature(tmp_path):
    agent = quick_train("ppo", tmp_path / "a", steps=6000, temperature=TEMPERATURE)
    expected = special.softmax(PAYOFFS[1] / TEMPERATURE)
    np.testing.assert_allclose(agent.probabilities([30]), expected, atol=0.05)


def test_continuous_sac_learns_a_gaussian_as_wide_as_its_temperature(tmp_path):
    agent = quick_train("continuous sac", tmp_path / "a", steps=2400, temperature=0.2)
    rng = np.random.default_rng(0)
    symbols = rng.choice(256, 1000, p=agent.probabilities([10])[0]).tolist()
    actions = [agent.to_action([10], [symbol], rng)[0] for symbol in symbols]
    assert np.mean(actions) == pytest.approx(3, abs=0.15)
    assert np.std(actions) == pytest.approx(np.sqrt(0.2 / 2), rel=0.3)


def test_continuous_ppo_learns_a_gaussian_as_wide_as_its_temperature(tmp_path):
    options = TRAINERS["ppo"][1] | QUICK | {"steps": 6000, "temperature": 0.2, "n_epochs": 4}
    train("test/Aim-v0", tmp_path / "a", **options)
    agent, rng = load_agent(tmp_path / "a"), np.random.default_rng(0)
    symbols = rng.choice(256, 1000, p=agent.probabilities([10])[0]).tolist()
    actions = [agent.to_action([10], [symbol], rng)[0] for symbol in symbols]
    assert np.mean(actions) == pytest.approx(3, abs=0.15)
    assert np.std(actions) == pytest.approx(np.sqrt(0.2 / 2), rel=0.3)


@pytest.mark.parametrize(("trainer", "steps"), [("soft-q", 1200), ("sac", 1200), ("ppo", 5000)])
def test_trainers_learn_a_softmax_over_several_dimensions(trainer, steps, tmp_path):
    options = TRAINERS[trainer][1] | QUICK | {"steps": steps, "temperature": TEMPERATURE}
    train("test/Dials-v0", tmp_path / "a", **options)
    agent = load_agent(tmp_path / "a")
    rows = np.atleast_2d(agent.probabilities([10]))
    expected = special.softmax(np.add.outer(PAYOFFS[0], PAYOFFS[1, 1:]) / TEMPERATURE)
    for place in np.ndindex(3, 2):
        action = np.add(place, [-1, 4])
        symbols = agent.to_symbols([10], action)
        assert agent.to_action([10], symbols, None).tolist() == action.tolist()
        assert rows[range(len(rows)), symbols].prod() == pytest.approx(expected[place], abs=0.06)


@pytest.mark.filterwarnings("error:SAC missed")
@pytest.mark.slow
def test_sac_reaches_its_target_entropy(tmp_path):
    agent = quick_train(
        "sac", tmp_path / "a", steps=3200, target_entropy=0.7, learning_rate=0.01, gradient_steps=3
    )
    first, second = agent.probabilities([10]), agent.probabilities([30])
    entropy = np.average([stats.entropy(first), stats.entropy(second)], weights=[1, first[0]])
    assert entropy == pytest.approx(0.7, abs=0.07)


@pytest.mark.parametrize(
    ("trainer", "target", "untrained"),
    [("sac", 0.2, r"1\.[01]"), ("continuous sac", -3, r"0\.[56]")],
)
def test_sac_says_when_it_misses_its_target_entropy(trainer, target, untrained, tmp_path):
    with pytest.warns(UserWarning, match=rf"has {untrained}\d nats a step, not {target:.2f}"):
        quick_train(trainer, tmp_path / "a", steps=8, target_entropy=target)
    assert "missed its target" in (tmp_path / "a" / "README.md").read_text()


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_seed_repeats_a_run_and_the_folder_holds_it(trainer, tmp_path):
    first, again, other = (
        quick_train(trainer, tmp_path / name, steps=256, seed=seed).fingerprint
        for name, seed in [("first", 1), ("again", 1), ("other", 2)]
    )
    assert first == again == load_agent(tmp_path / "first").fingerprint != other
    assert sorted(path.name for path in tmp_path.iterdir()) == ["again", "first", "other"]


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [(SoftQ, {"temperature": 0.3}), (DiscreteSAC, {"target_entropy": 0.4})],
)
def test_algorithms_survive_save_and_load(algorithm, options, tmp_path):
    model = algorithm("MlpPolicy", "CartPole-v1", buffer_size=500, seed=0, **options).learn(130)
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model", env=gym.make("CartPole-v1"))
    assert loaded.temperature == model.temperature
    torch.testing.assert_close(loaded.policy.state_dict(), model.policy.state_dict())
    before = load_agent(loaded).fingerprint
    assert load_agent(loaded.learn(10, reset_num_timesteps=False)).fingerprint != before
    assert {int(loaded.predict(np.zeros(4))[0]) for _ in range(100)} == {0, 1}


@pytest.mark.parametrize("trainer", ["soft-q", "ppo"])
def test_ctrl_c_leaves_a_checkpoint_that_resumes(trainer, tmp_path, capsys):
    output, options = tmp_path / "a", {"steps": 2048, "temperature": 0.2}

    def ctrl_c(names, _):
        if names["self"].num_timesteps == 1928:
            raise KeyboardInterrupt
        return True

    with pytest.raises(KeyboardInterrupt):
        quick_train(trainer, output, **options, callback=ctrl_c)
    assert not output.exists()
    with pytest.raises(McgError, match="resume"):
        quick_train(trainer, output, **options)
    with pytest.raises(McgError, match=r"temperature = 0\.2, not 0\.3"):
        quick_train(trainer, output, **options | {"temperature": 0.3}, resume=True)

    # The few steps that are left could not learn the game by themselves.
    agent = quick_train(trainer, output, **options, resume=True, progress=True)
    assert agent.probabilities([30])[2] > 0.6
    report = capsys.readouterr().err
    assert report.startswith("step 1,928 of 2,048: return")
    assert "bits a step" in report
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_a_run_can_start_from_anothers_checkpoint(tmp_path):
    first = quick_train("continuous sac", tmp_path / "a", steps=256, keep_checkpoint=True)
    options = {"steps": 8, "seed": 1, "start_from": tmp_path / "a.checkpoint"}
    assert quick_train("continuous sac", tmp_path / "b", **options).fingerprint == first.fingerprint
    with pytest.raises(McgError, match="size of network"):
        quick_train("continuous sac", tmp_path / "c", **options, hidden=[8])
    (tmp_path / "a.checkpoint").write_bytes(b"damaged")
    with pytest.raises(McgError, match="damaged"):
        quick_train("continuous sac", tmp_path / "c", **options)


def path_probabilities(agent, table, state=0):
    """Yield the probability and reward of every action sequence."""
    for action, mass in enumerate(agent.probabilities(state)):
        [(_, successor, reward, ended)] = table[state][action]
        if mass:
            onward = [(1.0, reward)] if ended else path_probabilities(agent, table, successor)
            yield from ((mass * rest, final) for rest, final in onward)


def test_value_iteration_spreads_evenly_over_the_grids_winning_sequences(tmp_path):
    agent = train("CodeGrid", tmp_path / "a", progress=False)
    assert agent.fingerprint == load_agent("CodeGrid").fingerprint
    masses, rewards = zip(
        *path_probabilities(agent, gym.make("mcg/Grid-v0").unwrapped.P), strict=True
    )
    assert collections.Counter(rewards) == {1.0: 752}
    assert stats.entropy(masses, base=2) == pytest.approx(np.log2(752), abs=1e-3)


def test_value_iteration_solves_a_slippery_toy_text_game(tmp_path):
    options = {"algo": "value-iteration", "temperature": 1e-4, "progress": False}
    agent, env = train("FrozenLake-v1", tmp_path / "a", **options), gym.make("FrozenLake-v1")
    assert np.mean([play(agent, env, seed).total_reward for seed in range(100)]) > 0.6


def test_drills_replay_lost_points_without_disturbing_the_game():
    plain, drills = gym.make("mcg/Pong-v0"), Drills(gym.make("mcg/Pong-v0"), share=0.5)
    plain.reset(seed=0)
    game = [plain.step(0)[0].tobytes() for _ in range(250)]
    drills.reset(seed=0)
    reached = replayed = 0
    while reached < len(game):
        observation, reward, terminated, truncated, _ = drills.step(0)
        if observation.tobytes() == game[reached]:
            reached += 1
        else:
            assert observation.tobytes() in game[:reached]
            replayed += 1
        assert terminated == (reward != 0)
        if terminated or truncated:
            drills.reset()
    assert replayed == pytest.approx(250 - 64, abs=40)  # The first point is lost at step 64.


def test_settings_come_from_the_table_then_its_sub_table_then_the_caller(tmp_path):
    table = {"algo": "ppo", "steps": 1, "gamma": 0.1, "hidden": [4], "temperature": 1.0}
    table |= {"ppo": {"n_epochs": 1}, "sac": {"gamma": 0.2, "hidden": [5], "buffer_size": 50}}
    game = GameSpec("Two", "test/TwoSteps-v0", train=table)
    train(game, tmp_path / "a", algo="sac", target_entropy=0.5, hidden=[6], progress=False)
    used = json.loads((tmp_path / "a" / "agent.json").read_text())["training"]
    expected = {"algo": "sac", "steps": 1, "gamma": 0.2, "hidden": [6], "temperature": None}
    assert expected.items() <= used.items()


@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        ("CartPole-v1", {"algo": "softq"}, "did you mean 'soft-q'"),
        ("CartPole-v1", {"batchsize": 4}, "did you mean 'batch_size'"),
        ("CartPole-v1", {"batch_size": "many"}, "batch_size"),
        ("CartPole-v1", {"temperature": 0}, "above 0"),
        ("CartPole-v1", {"temperature": float("nan")}, "above 0"),
        ("CartPole-v1", {"steps": -1}, "steps"),
        ("CartPole-v1", {"algo": "sac", "target_entropy": 0.7}, "between 0 and log 2"),
        ("CartPole-v1", {"algo": "sac", "target_entropy": -0.1}, "between 0 and log 2"),
        ("CartPole-v1", {"target_entropy": 0.5, "temperature": 1}, "not both"),
        ("CartPole-v1", {"target_entropy": 0.5, "algo": "ppo"}, "only sac"),
        ("CartPole-v1", {"observation_scale": [1, 2]}, "4 inputs"),
        ("CartPole-v1", {"algo": "value-iteration"}, "transition table"),
        ("CartPole-v1", {"drills": 0.5}, "clone_state"),
        ("CartPole-v1", {"start_from": "missing"}, "no checkpoint"),
        ("CartPole-v1", {"algo": "sac", "optimize_memory_usage": True}, "n_steps = 1"),
        ("CartPole-v1", {"target_entropy": 0.5}, "add --algo sac"),
        ("CartPole-v1", {"buffer_size": 500}, "it is for --algo sac or soft-q"),
        ("CartPole-v1", {"algo": "ppo", "min_return": 9}, "ppo takes a temperature"),
        ("Pendulum-v1", {"algo": "soft-q"}, "use sac"),
    ],
)
def test_bad_settings_are_named(game, options, cause, tmp_path):
    with pytest.raises(McgError, match=cause):
        train(game, tmp_path / "a", **options)
    assert not any(tmp_path.iterdir())


def test_bad_outputs_are_refused_before_any_step(tmp_path, monkeypatch):
    (tmp_path / "notes.txt").write_text("mine")
    monkeypatch.setattr(TwoSteps, "step", None)
    for output, cause in [(tmp_path, "already exists"), (tmp_path / "no" / "a", "cannot write")]:
        with pytest.raises(McgError, match=cause):
            quick_train("ppo", output)


def test_training_an_agent_does_not_import_transformers():
    code = "import sys; from mcg.train import train; assert 'transformers' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mappings")
def test_a_resumed_run_lets_go_of_its_checkpoint(tmp_path, monkeypatch):
    quick_train("soft-q", tmp_path / "a", steps=128, keep_checkpoint=True)
    mapped = []
    monkeypatch.setattr(
        SoftQ, "learn", lambda *_, **__: mapped.append(Path("/proc/self/maps").read_text())
    )
    quick_train("soft-q", tmp_path / "a", steps=128, resume=True, overwrite=True)
    assert "a.checkpoint" not in mapped[0]


def test_a_buffer_that_saves_memory_resumes_whole(tmp_path, monkeypatch):
    options = {
        "optimize_memory_usage": True,
        "replay_buffer_kwargs": {"handle_timeout_termination": False},
        "policy_kwargs": {"activation_fn": torch.nn.SiLU},  # JSON has no classes.
    }
    learn, buffers = SoftQ.learn, []

    def noting_the_buffer(model, *arguments, **keywords):
        buffers.append(model.replay_buffer)
        return learn(model, *arguments, **keywords)

    monkeypatch.setattr(SoftQ, "learn", noting_the_buffer)
    quick_train("soft-q", tmp_path / "a", steps=128, keep_checkpoint=True, **options)
    quick_train("soft-q", tmp_path / "a", steps=128, resume=True, overwrite=True, **options)
    np.testing.assert_array_equal(buffers[0].observations, buffers[1].observations)
    assert buffers[1].observations[16].all()


@pytest.fixture
def models(monkeypatch):
    """The models that `train` builds."""
    built, build = [], _learning.build_model
    monkeypatch.setattr(
        _learning,
        "build_model",
        lambda *given: built.append(build(*given)) or built[-1],
    )
    return built


@pytest.mark.parametrize("options", [{"net_arch": [8]}, {"activation_fn": torch.nn.ELU}])
def test_the_written_agent_has_the_trained_models_activation(options, models, tmp_path):
    quick_train("ppo", tmp_path / "a", steps=1536, policy_kwargs=options)
    trained = models[0].policy.get_distribution(torch.tensor([[1.0]])).distribution.probs
    written = load_agent(tmp_path / "a").probabilities([30])
    assert np.ptp(written) > 0.1
    np.testing.assert_allclose(written, trained.detach()[0], rtol=0.016)


def test_the_written_agent_has_the_deviation_of_gsde(models, tmp_path):
    quick_train(
        "continuous sac", tmp_path / "a", steps=128, use_sde=True, policy_kwargs=(own := {})
    )
    assert own == {}
    actor = models[0].actor
    actor(torch.tensor([[-1.0]]))
    normal = actor.action_dist.distribution
    expected = [normal.loc.item(), normal.scale.log().item()]
    np.testing.assert_allclose(load_agent(tmp_path / "a").network([10]), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("activation", "cause"),
    [(torch.nn.PReLU, "PReLU"), (torch.nn.SELU, "SELU"), (partial(torch.nn.ELU, 5), "differs")],
)
def test_a_model_that_cannot_be_written_is_refused_before_training(
    activation, cause, models, tmp_path
):
    with pytest.raises(McgError, match=cause):
        quick_train("soft-q", tmp_path / "a", policy_kwargs={"activation_fn": activation})
    assert models[0].num_timesteps == 0
