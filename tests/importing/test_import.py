import collections
import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import A2C, DQN, PPO, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from tiny_models import KINDS, Anything, of_kind, tiny

import mcg
from mcg import McgError, load_agent
from mcg.adapters.sb3 import portable_copy
from mcg.importing import _import, _search, import_agent
from mcg.importing._evaluation import Budget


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


def test_a_convolutional_policy_is_refused_by_name():
    env = Anything(gym.spaces.Discrete(2), gym.spaces.Box(0, 255, (36, 36, 1), np.uint8))
    with pytest.raises(McgError, match="as it has a Conv2d"):
        portable_copy(tiny(A2C, env, "CnnPolicy").policy, env.observation_space)
