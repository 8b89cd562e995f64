import collections
import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from tiny_models import KINDS, STATE, TORQUES, Anything, of_kind, tiny

import mcg
from mcg import McgError, load_agent
from mcg.agents import NetworkAgent, make_distribution, write_agent
from mcg.agents.adapters.sb3 import portable_copy
from mcg.envs import collect_observations, play
from mcg.importing import _import, _search, import_agent
from mcg.train import Budget


@pytest.mark.parametrize("kind", KINDS)
def test_the_copy_gives_the_stock_models_outputs(kind):
    model, env = of_kind(kind)
    network, policy = portable_copy(model.policy, env.observation_space), model.policy
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        outputs, (batch, _) = network(observation), policy.obs_to_tensor(observation)
        action = model.predict(observation, deterministic=True)[0]
        if isinstance(space := env.action_space, gym.spaces.Box):
            squashed = load_agent(model, temperature=1).distribution.squashed
            unit = np.tanh(outputs[:2]) if squashed else outputs[:2].clip(-1, 1)
            np.testing.assert_allclose(unit, policy.scale_action(action), atol=1e-5)
            if noise := getattr(getattr(policy, "actor", policy), "action_dist", None):
                reach = 1 if squashed else (space.high - space.low) / 2
                expected = noise.distribution.scale.detach()[0].numpy() / reach
                np.testing.assert_allclose(
                    np.exp(outputs[2:].clip(max=2 if kind == "tqc" else np.inf)),
                    expected,
                    rtol=1e-5,
                )
            continue
        with torch.no_grad():
            if hasattr(policy, "evaluate_actions"):
                expected = policy.evaluate_actions(batch, torch.tensor(action[None]))[1].item()
                sizes = load_agent(model).distribution.actions.sizes
                rows = np.split(outputs, np.cumsum(sizes)[:-1])
                outputs = sum(row.max() - np.logaddexp.reduce(row) for row in rows)
            elif kind == "qr-dqn":
                expected = policy.quantile_net(batch).mean(dim=1)[0]
            else:
                expected = (policy.q_net if kind == "dqn" else policy.action_net)(batch)[0]
        np.testing.assert_allclose(outputs, expected, atol=1e-5)


class Target(gym.Env):
    """Twenty steps, each of which pays most for the action 0."""

    observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, actions):
        self.action_space = actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([0]), {}

    def step(self, action):
        return np.float32([0]), -float(np.sum(np.square(action))), False, False, {}


for name, actions in {"Pick": gym.spaces.Discrete(2), "Aim": gym.spaces.Box(-1, 1, (1,))}.items():
    gym.register(f"zoo/{name}-v0", Target, max_episode_steps=20, kwargs={"actions": actions})


def perfect(algorithm, game):
    model = tiny(algorithm, gym.make(game))
    for name, parameter in model.policy.named_parameters():
        parameter.data *= 0
        if name.endswith("bias") and len(parameter) == 2:
            parameter.data[0] = 3
    return model


@pytest.mark.parametrize("keep", [0.9, 0.5])
def test_the_temperature_spends_what_it_may_and_no_more(keep, tmp_path):
    source = perfect(DQN, "zoo/Pick-v0")
    import_agent("zoo/Pick-v0", source, tmp_path, keep=keep, progress=False)
    kept = 1 - load_agent(tmp_path).probabilities([0])[1] / 0.5  # Random play errs half the time.
    assert keep - 0.03 < kept < keep + 0.07
    figures = json.loads((tmp_path / "agent.json").read_text())["training"]
    assert figures["kept"] == pytest.approx(kept, abs=0.05)
    assert figures["kept_ci"][0] < figures["kept"] < figures["kept_ci"][1]


def test_a_deviation_buys_bits_with_return(tmp_path, cli):
    perfect(TD3, "zoo/Aim-v0").save(tmp_path / "model.zip")
    status, _, report = cli("import", "zoo/Aim-v0", "model.zip", "-o", "agent")
    agent = load_agent(tmp_path / "agent")
    # Random play loses 1/3 a step, and a Gaussian its variance.
    assert (status, 1 - 3 * agent.temperature) == (0, pytest.approx(0.96, abs=0.012))
    assert agent.distribution.bins == round(1024 * agent.temperature**0.5)
    for text in (report, (tmp_path / "agent" / "README.md").read_text()):
        assert f"{np.log2(agent.distribution.bins):.3f} (" in text


@pytest.fixture
def brief(monkeypatch):
    """For models that have learnt nothing."""
    for effort in ("_BASELINE", "_PROBE"):
        monkeypatch.setattr(_search, effort, Budget(8, 100))
    monkeypatch.setattr(_import, "_VISITED_STEPS", 30)


@pytest.mark.usefixtures("brief")
def test_a_zoo_run_brings_its_wrappers_and_plays_without_torch(tmp_path):
    env = make_vec_env("Pendulum-v1", wrapper_class=TimeFeatureWrapper, seed=0)
    model = tiny(PPO, VecFrameStack(VecNormalize(env), 2), use_sde=True).learn(16)
    (folder := tmp_path / "run" / "Pendulum-v0").mkdir(parents=True)
    model.save(folder.with_suffix(".zip"))
    (folder.parent / "best_model.zip").write_text("Not this one.")
    model.get_vec_normalize_env().save(folder / "vecnormalize.pkl")
    timer = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
    settings = collections.OrderedDict(env_wrapper=timer, frame_stack=2, normalize=True)
    (folder / "config.yml").write_text(yaml.dump(settings))
    with pytest.warns(UserWarning, match="no gain to keep"):
        import_agent("Pendulum-v1", folder.parent, tmp_path / "agent", progress=False)

    game = mcg.load("Pendulum-v1", agent=tmp_path / "agent", prior="bytes", coupler="interval")
    (trajectory := game.send(b"Hi", seed=0)).save(tmp_path / "run.npz")
    training = model.get_env()
    model.get_vec_normalize_env().training = False
    training.seed(0)
    observations = training.reset()
    for seen, action in zip(trajectory.observations[:4], trajectory.actions, strict=False):
        expected = model.predict(observations, deterministic=True)[0][0] / 2
        np.testing.assert_allclose(game.agent.network(seen)[:1].clip(-1, 1), expected, atol=1e-5)
        observations = training.step(action[None])[0]

    code = "import sys; sys.modules['torch'] = None; import mcg; print(mcg.receive(sys.argv[1]))"
    command = [sys.executable, "-c", code, tmp_path / "run.npz"]
    assert b"b'Hi'" in subprocess.check_output(command)


@pytest.mark.parametrize(
    ("game", "source", "options", "cause"),
    [
        ("Acrobot-v1", "model.zip", [], "its observations are Box(4,)"),
        ("CartPole-v1", "Acrobot-v1.zip", [], "trained on Acrobot-v1"),
        ("CartPole-v1", "cut.zip", [], "cut.zip is damaged"),
        ("CartPole-v1", "absent.zip", [], "cannot read"),
        ("CartPole-v1", ".", [], "several models"),
        ("CartPole-v1", "model.zip", ["--keep", "95"], "from 0 to 1"),
    ],
)
def test_bad_input_gets_one_line(game, source, options, cause, refused, tmp_path):
    tiny(A2C, gym.make("CartPole-v1")).save(tmp_path / "model.zip")
    content = (tmp_path / "model.zip").read_bytes()
    (tmp_path / "Acrobot-v1.zip").write_bytes(content)
    (tmp_path / "cut.zip").write_bytes(content[:-100])
    assert cause in refused("import", game, source, "-o", "agent", *options)
    assert not (tmp_path / "agent").exists()


PICTURE = gym.spaces.Box(0, 255, (36, 40, 3), np.uint8)
SMALL_CNN = {"features_extractor_kwargs": {"features_dim": 8}}


@pytest.mark.parametrize(
    ("algorithm", "policy", "actions", "observations", "options"),
    [
        (A2C, "CnnPolicy", gym.spaces.Discrete(3), PICTURE, SMALL_CNN),
        (SAC, "CnnPolicy", TORQUES, PICTURE, SMALL_CNN | {"use_sde": True}),
        (DQN, "", gym.spaces.Discrete(3), gym.spaces.Dict(z=STATE, eye=PICTURE), {}),
        (
            RecurrentPPO,
            "MlpLstmPolicy",
            TORQUES,
            STATE,
            {"lstm_hidden_size": 4, "n_lstm_layers": 2},
        ),
    ],
)
def test_a_graph_copies_convolutions_and_memory(
    algorithm, policy, actions, observations, options, tmp_path
):
    env = Anything(actions, observations)
    model = mcg.load(env, agent=tiny(algorithm, env, policy, **options), temperature=1.0).agent
    copy = NetworkAgent("copy", model.portable_network(env), make_distribution(actions))
    write_agent(tmp_path, copy, card="")
    steps = collect_observations(copy, env, 12, seed=0)
    model.check_copy(load_agent(tmp_path).network, steps)
    with pytest.raises(McgError, match="differs from it"):
        model.check_copy(Shifted(copy.network), steps)


class Shifted:
    def __init__(self, network):
        self.network = network

    def step(self, observation, state):
        outputs, state = self.network.step(observation, state)
        return outputs + 0.01 * np.arange(1, len(outputs) + 1), state


@pytest.mark.usefixtures("brief")
def test_a_layer_that_no_agent_can_hold_is_named(tmp_path):
    model = tiny(A2C, gym.make("CartPole-v1"), activation_fn=torch.nn.Softsign)
    with pytest.raises(McgError, match=r"Softsign.*can be the agent as it is"):
        import_agent("CartPole-v1", model, tmp_path)


def test_an_unknown_wrapper_stops_an_import_until_the_wrappers_are_stated(tmp_path, cli, refused):
    perfect(DQN, "zoo/Pick-v0").save(tmp_path / "model.zip")
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "config.yml").write_text("env_wrapper: mine.Shaped")
    command = ["import", "zoo/Pick-v0", "model.zip", "-o", "agent", "--keep", "0"]
    assert "trained inside mine.Shaped" in refused(*command)
    assert "did you mean 'FrameSkip'" in refused(*command, "--wrapper", "FrameSkp")
    assert cli(*command, "--wrapper", "FrameSkip(skip=5)")[0] == 0
    assert play(load_agent(tmp_path / "agent"), gym.make("zoo/Pick-v0"), seed=0).steps == 4


def test_it_warns_of_a_model_that_scores_less_than_in_training(tmp_path):
    model = perfect(DQN, "zoo/Pick-v0")
    model.ep_info_buffer = [{"r": 500.0, "l": 20}]
    with pytest.warns(UserWarning, match="scores 0 here, and 500 at the end of its training"):
        import_agent("zoo/Pick-v0", model, tmp_path, keep=0.0, progress=False)
    assert "500 at the end" in (tmp_path / "README.md").read_text()


def test_it_warns_of_an_agent_with_almost_no_bits(tmp_path):
    with pytest.warns(UserWarning, match="almost no bits"):
        import_agent("zoo/Pick-v0", perfect(DQN, "zoo/Pick-v0"), tmp_path, keep=1, progress=False)


def test_it_warns_if_even_the_coldest_setting_loses_too_much(tmp_path):
    """The least deviation that an action's bins can have still costs a little return."""
    with pytest.warns(UserWarning, match="No setting was confirmed"):
        import_agent("zoo/Aim-v0", perfect(TD3, "zoo/Aim-v0"), tmp_path, keep=1, progress=False)


@pytest.mark.usefixtures("brief")
@pytest.mark.filterwarnings("ignore:The model is not clearly")
def test_what_was_inferred_is_a_warning_and_stays_in_the_card(tmp_path):
    tiny(A2C, TimeFeatureWrapper(gym.make("CartPole-v1"))).save(tmp_path / "model.zip")
    with pytest.warns(UserWarning, match="TimeFeatureWrapper, which was inferred"):
        import_agent("CartPole-v1", tmp_path / "model.zip", tmp_path / "agent", progress=False)
    assert "was inferred" in (tmp_path / "agent" / "README.md").read_text()
