"""The learner's gradients, its copies of a game, and the options that it takes."""

import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from small_games import QUICK, Coin, Sign
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env

import mcg
from mcg import McgError
from mcg.envs import GameSpec, game_or_function
from mcg.train import Evaluation, play, train
from mcg.train._copies import Copies
from mcg.train._distributions import distributions_of
from mcg.train._models import batched_play, build_model
from mcg.train._passes import Autograd, Perceptrons
from mcg.train._settings import Settings
from mcg.train._vectors import with_vector_functions

pytestmark = pytest.mark.filterwarnings("ignore:The agent")
ACTIONS = [Discrete(3), MultiDiscrete([3, 2]), Box(-1, 3, (2,))]


class Drift(gym.Env):
    """Counts its steps, pays 1 for each, and ends at random or else after four."""

    observation_space = Box(0, 9, (2,))

    def __init__(self, actions=ACTIONS[0]):
        self.action_space = actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.float32([0, self.np_random.random()]), {}

    def step(self, action):
        self.steps += 1
        seen = np.float32([self.steps, self.np_random.random()])
        return seen, 1.0, bool(seen[1] < 0.3), self.steps == 4, {}


def model_of(function, **settings):
    game = with_vector_functions(game_or_function(function))
    settings = Settings("soft-ppo", temperature=0.3, hidden=[8, 8], environments=4, **settings)
    return build_model(game, settings), game, settings


@pytest.mark.parametrize("actions", ACTIONS)
@pytest.mark.parametrize("passes", [Perceptrons, Autograd])
def test_the_gradient_is_that_of_the_loss_by_pytorchs_own_distributions(actions, passes):
    model, _, _ = model_of(partial(Drift, actions), algorithm_options={"n_steps": 16})
    assert type(model._passes) is Perceptrons
    model._passes, policy = passes(model.policy), model.policy
    model.learn(64 * 3)
    batch, model.max_grad_norm = model._rollout, 1e9
    batch = batch._replace(inputs=model._passes.inputs(model._observations))
    batch.log_probs[:] += np.linspace(-0.5, 0.5, 64)  # So that some ratios are clipped.
    model._set_gradients(batch, 0.2)

    seen, draws = torch.tensor(model._observations), torch.tensor(batch.draws)
    found = policy.get_distribution(seen)
    if isinstance(actions, Box):
        normal = found.distribution
        log_prob = normal.log_prob(draws).sum(1) + np.log(2 * np.pi)
        grid = torch.linspace(-6, 6, 601)[:, None, None]
        slopes = -2 * (normal.loc + normal.scale * grid).cosh().log()
        entropy = (normal.entropy() + ((-(grid**2) / 2).softmax(0) * slopes).sum(0)).sum(1)
    else:
        log_prob, entropy = found.log_prob(draws.squeeze(1)), found.entropy()
    ratio, advantages = (log_prob - torch.tensor(batch.log_probs)).exp(), torch.tensor(batch[4])
    assert 0 < ((ratio - 1).abs() > 0.2).float().mean() < 1
    gain = torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
    values = (policy.predict_values(seen)[:, 0] - policy.value_net.mean) / policy.value_net.std
    loss = 0.5 * (values - torch.tensor(batch.returns)).square().mean()
    loss -= (gain + 0.3 * entropy).mean() / (model.advantage_std + 0.3)
    weights = list(policy.parameters())
    for weight, expected in zip(weights, torch.autograd.grad(loss, weights), strict=True):
        torch.testing.assert_close(weight.grad, expected, atol=2e-4, rtol=1e-2)


def test_a_finished_agents_distribution_is_tempered_and_masked():
    logits, masks = np.log([[16.0], [4], [1], [50]]), np.array([[True, True, True, False]])
    policy = distributions_of(logits, Discrete(4), masks)
    assert policy.most_bonus() == pytest.approx(np.log(3))
    # At twice the temperature they are 4, 2 and 1 sevenths, and the last is dropped.
    assert policy.tempered(2, 0.2).bonus() == pytest.approx(np.log(3) - 2 / 3 * np.log(2))


MAKERS = {
    "in turn": Drift,
    "next step": lambda: SyncVectorEnv([Drift] * 4),
    "same step": lambda: SyncVectorEnv([Drift] * 4, autoreset_mode=AutoresetMode.SAME_STEP),
}


@pytest.mark.parametrize("scale", [None, 1.0])
@pytest.mark.parametrize("kind", MAKERS)
def test_every_way_of_stepping_gives_the_games_own_episodes(kind, scale):
    model, game, settings = model_of(MAKERS[kind], observation_scale=scale)
    copies, real, lengths = model.env, 0, []
    copies.reset()
    for _ in range(50):
        steps = copies.advance(np.zeros(4, int))
        assert (steps.rewards == steps.is_real).all()
        assert all(last[0] == 4 for last in steps.cut_short.values())
        assert set(steps.cut_short) == set(np.flatnonzero(steps.ended & ~steps.terminated))
        real, lengths = real + steps.is_real.sum(), [*lengths, *copies.finished[2]]
    assert real - 4 * 3 <= sum(lengths) <= real

    played = Evaluation(batched_play(model, Copies(game, settings), settings, seed=0))
    assert played.returns(600).mean() == pytest.approx(1 + 0.7 + 0.7**2 + 0.7**3, abs=0.15)
    assert played.bits_a_step == pytest.approx(np.log2(3), abs=0.01)


def test_gymnasiums_vector_environment_is_used_only_for_the_game_as_registered():
    def is_vector(game):
        copies = Copies(game, Settings("soft-ppo", environments=2))
        copies.reset()
        return isinstance(copies.advance(np.zeros(2, int)).infos, dict)

    assert is_vector(GameSpec("cart", "CartPole-v1"))
    assert not is_vector(GameSpec("cart", "CartPole-v1", options={"sutton_barto_reward": True}))
    negated = partial(gym.wrappers.TransformReward, func=lambda reward: -reward)
    assert not is_vector(game_or_function(lambda: negated(gym.make("CartPole-v1"))))
    short = GameSpec("cart", "CartPole-v1", options={"max_episode_steps": 2})
    copies = Copies(short, Settings("soft-ppo", environments=2))
    copies.reset()
    assert [copies.advance(np.zeros(2, int)).ended.all() for _ in range(2)] == [False, True]


def test_a_function_may_make_a_vector_environment(tmp_path):
    def game():
        return SyncVectorEnv([Coin] * 16)

    with pytest.raises(McgError, match="environments has no effect"):
        train(game, tmp_path / "a", **QUICK)
    options = QUICK | {"environments": None, "temperature": 0.5, "steps": 3000}
    agent = train(game, tmp_path / "a", **options)
    assert agent.probabilities([10])[1] == pytest.approx(1 / (1 + np.exp(-2)), abs=0.04)


def test_an_endless_episode_of_a_vector_environment_is_refused(monkeypatch):
    class Endless(Drift):
        def step(self, action):
            return np.zeros(2, np.float32), 1.0, False, False, {}

    monkeypatch.setattr("mcg.train._copies.MAX_EPISODE_STEPS", 3)
    game = with_vector_functions(game_or_function(lambda: SyncVectorEnv([Endless] * 2)))
    copies = Copies(game, Settings("soft-ppo"))
    copies.reset()
    for _ in range(3):
        copies.advance(np.zeros(2, int))
    with pytest.raises(McgError, match="give the game a time limit"):
        copies.advance(np.zeros(2, int))


@pytest.mark.slow
def test_envpool_is_trained_on_and_the_game_itself_confirms(tmp_path, monkeypatch):
    pytest.importorskip("envpool")
    game, step, count = gym.make("Acrobot-v1").unwrapped, gym.wrappers.TimeLimit.step, [0]

    def counting(env, action):
        count[0] += 1
        return step(env, action)

    monkeypatch.setattr(gym.wrappers.TimeLimit, "step", counting)
    options = {"envpool": True, "steps": 500_000, "min_return": -150, "progress": False}
    agent = train("Acrobot-v1", tmp_path / "a", **options)
    assert 100_000 < count[0] < 500_000
    assert np.mean([play(agent, game, seed).total_reward for seed in range(50)]) > -165


@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        (Coin, {"envpool": True}, "registered game"),
        ("CartPole-v1", {"envpool": True, "algo": "sac"}, "is for soft-ppo"),
        (Coin, {"learning_rate": lambda left: left}, "needs a number of steps"),
        (partial(Sign, Discrete(200_000), 0, 1), {}, "200,000 values"),
    ],
)
def test_what_the_learner_cannot_do_is_named(game, options, cause, tmp_path):
    with pytest.raises(McgError, match=cause):
        train(game, tmp_path / "a", progress=False, **options)


@pytest.mark.parametrize("part", ["an observation", "a reward"])
def test_nan_in_training_is_the_games_fault(part):
    class Faulty(Coin):
        def step(self, action):
            seen, reward = (np.nan, 0.0) if part == "an observation" else (10, np.nan)
            return np.float32([seen]), reward, False, False, {}

    with pytest.raises(McgError, match=f"the game gave {part} that holds NaN"):
        model_of(Faulty)[0].learn(8)


@pytest.mark.parametrize(
    "options",
    [
        {"algo": "sac", "train_freq": (1, "step")},
        {"policy_kwargs": {"share_features_extractor": False}},
        {"policy_kwargs": {"optimizer_class": torch.optim.RMSprop}},
        {"policy_kwargs": {"activation_fn": torch.nn.ReLU}, "target_kl": 0.01},
    ],
)
def test_stable_baselines_usual_options_are_taken(options, tmp_path):
    train(Coin, tmp_path / "a", steps=64, environments=4, progress=False, **options)
    assert json.loads((tmp_path / "a" / "agent.json").read_text())["training"]["result"]["steps"]


@pytest.mark.parametrize("key", ["learning_rate", "clip_range"])
def test_a_schedule_is_followed(key, tmp_path):
    asked = []
    options = QUICK | {key: lambda left: asked.append(left) or 0.01}
    train(Coin, tmp_path / "a", steps=512, **options)
    described = {tenths / 10 for tenths in range(1, 11)}
    assert sorted({*asked} - described) == [0, 0.25, 0.75]


def test_a_seeded_eval_callback_repeats(tmp_path):
    def evaluations(name):
        games = make_vec_env("CartPole-v1", 1, seed=0)
        judge = EvalCallback(games, eval_freq=8, verbose=0, log_path=tmp_path)
        options = {"steps": 64, "environments": 4, "temperature": 0.05, "progress": False}
        train("CartPole-v1", tmp_path / name, callback=judge, **options)
        return judge.evaluations_results

    assert evaluations("a") == evaluations("b") != []


class Doors(Coin):
    """Action 2 pays most and is masked."""

    action_space = Discrete(3)

    def step(self, action):
        assert action != 2
        return super().step(action)

    def action_masks(self):
        return np.array([True, True, False])


REPLAY = {"learning_starts": 64, "batch_size": 64, "n_steps": 1, "hidden": [16], "progress": False}


@pytest.mark.parametrize("options", [QUICK, REPLAY | {"algo": "soft-q", "learning_rate": 0.02}])
def test_no_learner_plays_a_masked_action(options, tmp_path):
    agent = train(Doors, tmp_path / "a", temperature=0.5, steps=2400, **options)
    masses = agent.probabilities(agent.wrap(Doors()).reset()[0])
    assert masses == pytest.approx([0.12, 0.88, 0], abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["soft-q", "sac"])
def test_the_papers_learners_are_tuned_to_a_return(algo, tmp_path):
    options = REPLAY | {"algo": algo, "learning_rate": 0.02, "steps": 8000}
    agent = train(Coin, tmp_path / "a", min_return=0.8, **options)
    assert 0.8 < agent.probabilities([10])[1] < 0.86


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"gae_lambda": 95}, "gae_lambda must be from 0 to 1, not 95"),
        ({"clip_range": -0.2}, "clip_range must be above 0"),
        ({"max_grad_norm": 0}, "max_grad_norm must be above 0"),
        ({"target_kl": "auto"}, "target_kl must be of type float"),
        ({"policy_kwargs": "dict(net_arch=[8])"}, "policy_kwargs must be a table"),
    ],
)
def test_an_option_that_could_not_learn_is_refused(option, cause, tmp_path):
    with pytest.raises(McgError, match=cause):
        train(Coin, tmp_path / "a", steps=64, progress=False, **option)


def test_widths_may_be_a_tuple():
    assert mcg.train.planned_run(game_or_function(Coin), {"hidden": (8, 4)})["hidden"] == [8, 4]
