"""A model plays as it was trained: each test compares it with its own training environment."""

import collections
import importlib

import gymnasium as gym
import numpy as np
import pytest
import yaml
from gymnasium import wrappers
from gymnasium.spaces import Box, Dict, Discrete
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.env_util import make_atari_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecTransposeImage,
)
from tiny_models import STATE, Anything, tiny

import mcg
from mcg import McgError, load_agent
from mcg.agents.wrappers import WrapperSpec

pytestmark = pytest.mark.filterwarnings("error::UserWarning:mcg")


def cart(**options):
    return gym.make("CartPole-v1", **options)


def vector(make):
    return DummyVecEnv([make])


def assert_plays_as_trained(game, training):
    """Send, and replay the actions in the training environment, up to the first episode's end."""
    trajectory = game.send(b"", seed=5)
    training.seed(5)
    seen = training.reset()
    for observation, action in list(zip(trajectory.observations, trajectory.actions, strict=True))[
        :12
    ]:
        np.testing.assert_allclose(observation, seen[0], atol=1e-6)
        seen, _, [done], _ = training.step(action[None])
        if done:
            break
    return trajectory


def load(game, agent, **options):
    return mcg.load(game, agent=agent, prior="bytes", coupler="interval", **options)


def save_run(folder, name, model, **settings):
    (folder / name).mkdir(parents=True)
    model.save(folder / f"{name}.zip")
    (folder / name / "config.yml").write_text(
        yaml.dump(collections.OrderedDict(settings, policy=""))
    )
    return folder


LIVE = {
    "time left": lambda: VecFrameStack(vector(lambda: TimeFeatureWrapper(cart())), 2),
    "always 1": lambda: vector(lambda: TimeFeatureWrapper(cart(), test_mode=True)),
    "a shorter limit": lambda: vector(lambda: TimeFeatureWrapper(cart(max_episode_steps=40))),
    "time elapsed": lambda: vector(
        lambda: wrappers.TimeAwareObservation(cart(), normalize_time=True)
    ),
    "padded by the first frame": lambda: vector(
        lambda: wrappers.FlattenObservation(wrappers.FrameStackObservation(cart(), 3))
    ),
    "options": lambda: VecMonitor(vector(lambda: cart(sutton_barto_reward=True))),
}


@pytest.mark.parametrize("name", LIVE)
def test_a_live_models_wrappers_are_read_from_its_environment(name):
    model = tiny(A2C, training := LIVE[name]())
    trajectory = assert_plays_as_trained(load("CartPole-v1", model), training)
    assert mcg.receive(trajectory, agent=model).message == b""
    assert (trajectory.rewards[0] == 0) == (name == "options")


def test_they_are_read_from_another_process_too():
    training = SubprocVecEnv([lambda: TimeFeatureWrapper(cart(), test_mode=True)], "fork")
    assert_plays_as_trained(load("CartPole-v1", tiny(A2C, training)), training)
    training.close()


def test_a_wrapper_that_the_game_has_already_is_not_added_again():
    env = wrappers.MaxAndSkipObservation(cart(), 2)
    assert load_agent(tiny(A2C, env)).wrap(env) is env


def test_an_unknown_wrapper_is_named_unless_the_game_has_it():
    def doubled():
        return wrappers.TransformObservation(env := cart(), lambda x: 2 * x, env.observation_space)

    model = tiny(A2C, doubled())
    load(doubled(), model)
    with pytest.raises(McgError, match="TransformObservation; the environment must be wrapped"):
        load("CartPole-v1", model)
    load("CartPole-v1", load_agent(model, wrappers=[]))


@pytest.mark.parametrize(
    ("name", "inferred"),
    [
        ("time left", r"TimeFeatureWrapper and VecFrameStack\(n_stack=2\)"),
        ("padded by the first frame", r"FrameStackObservation\(stack_size=3\) and Flatten"),
    ],
)
def test_a_bare_zips_wrappers_are_inferred_aloud(name, inferred, tmp_path):
    tiny(A2C, training := LIVE[name]()).save(tmp_path / "model.zip")
    with pytest.warns(UserWarning, match=f"{inferred}.*was inferred"):
        assert_plays_as_trained(load("CartPole-v1", tmp_path / "model.zip"), training)


def test_the_user_can_state_them(tmp_path):
    tiny(A2C, training := LIVE["time elapsed"]()).save(tmp_path / "model.zip")
    agent = load_agent(
        tmp_path / "model.zip", wrappers=["TimeAwareObservation(normalize_time=True)"]
    )
    trajectory = assert_plays_as_trained(load("CartPole-v1", agent), training)
    assert mcg.receive(trajectory, agent=tmp_path / "model.zip").message == b""
    for wrapper, cause in [
        ("FrameSkip(4)", "with keyword arguments"),
        ("FrameSkip(skp=4)", "cannot apply"),
        ("NormalizeObservation", "needs the statistics"),
    ]:
        with pytest.raises(McgError, match=cause):
            load("CartPole-v1", load_agent(tmp_path / "model.zip", wrappers=[wrapper]))


def test_other_bounds_are_pointed_out(tmp_path):
    ones = np.ones(3, np.float32)
    tiny(A2C, wrappers.RescaleObservation(gym.make("Pendulum-v1"), -ones, ones)).save(
        tmp_path / "a.zip"
    )
    tiny(A2C, wrappers.RescaleAction(gym.make("Pendulum-v1"), 0 * ones[0], ones[0])).save(
        tmp_path / "b.zip"
    )
    with pytest.warns(UserWarning, match="observations with other bounds"):
        load("Pendulum-v1", tmp_path / "a.zip")
    with pytest.raises(McgError, match="not the game's bounds; state its wrappers"):
        load("Pendulum-v1", tmp_path / "b.zip")
    with pytest.warns(UserWarning, match="its actions are not rescaled"):
        load("Pendulum-v1", load_agent(tmp_path / "b.zip", wrappers=[]))
    rescaled = load_agent(
        tmp_path / "b.zip", wrappers=["RescaleAction(min_action=0, max_action=1)"]
    )
    assert load("Pendulum-v1", rescaled).agent.distribution.low.tolist() == [-2]


def test_a_zoo_runs_options_are_applied(tmp_path):
    training = vector(lambda: TimeFeatureWrapper(gym.make("Pendulum-v1", g=1.62), test_mode=True))
    settings = {
        "env_wrapper": [
            {"sb3_contrib.common.wrappers.TimeFeatureWrapper": {"test_mode": True}},
            {"rl_zoo3.wrappers.DelayedRewardWrapper": {"delay": 2}},
        ],
        "vec_env_wrapper": "stable_baselines3.common.vec_env.VecMonitor",
        "env_kwargs": {"g": 1.62, "render_mode": "human"},
    }
    run = save_run(tmp_path, "Pendulum-v1", tiny(A2C, training), **settings)
    assert_plays_as_trained(load("Pendulum-v1", run), training)
    assert gym.make("mcg/CodeCart-v0", game="Pendulum-v1", agent=run, prior=2).unwrapped.g == 1.62
    with pytest.warns(UserWarning, match=r"trained with g=1\.62"):
        load(gym.make("Pendulum-v1"), run)
    (run / "Pendulum-v1" / "args.yml").write_text(yaml.dump({"env_kwargs": {"g": abs}}))
    with pytest.raises(McgError, match="trained with g, which is not plain data"):
        load("Pendulum-v1", run)
    assert_plays_as_trained(load(gym.make("Pendulum-v1", g=1.62), run), training)
    with pytest.warns(UserWarning, match="check that the environment has it"):
        load(type(gym.make("Pendulum-v1").unwrapped)(), run)


def test_a_journal_keeps_the_games_of_other_wrappers_apart(tmp_path):
    model, options = tiny(A2C, cart()), {"tokens": [1], "games": 2, "prior": "bytes"}
    plain, skipping = (
        mcg.eval.sweep(
            "CartPole-v1",
            agents=[load_agent(model, wrappers=it)],
            journal=tmp_path / "j",
            **options,
        )[0]
        for it in ([], ["FrameSkip(skip=3)"])
    )
    assert plain["mean_steps"] == plain["mean_return"]
    assert skipping["mean_steps"] < skipping["mean_return"] / 2


def test_rescaled_actions_reach_the_games_bounds(tmp_path):
    one = np.float32(1)
    model = tiny(SAC, wrappers.RescaleAction(gym.make("Pendulum-v1"), -one, one))
    model.save(path := tmp_path / "model.zip")
    observation, rng = np.float32([1, 0, 0]), np.random.default_rng(0)
    with pytest.warns(UserWarning, match="inferred to be trained inside RescaleAction"):
        games = [load("Pendulum-v1", it, temperature=1e-9) for it in (model, path)]
    for game in games:
        expected = 2 * model.predict(observation, deterministic=True)[0]
        np.testing.assert_allclose(game.agent.to_action(observation, [8], rng), expected, atol=1e-3)
    assert mcg.receive(load("Pendulum-v1", model).send(b"", seed=0), agent=path).message == b""


class Walk(gym.Env):
    """It starts at the origin, so its first observation is all zeros."""

    action_space = Discrete(2)

    def __init__(self, kind):
        self.observation_space = Box(0, 50, (2,), kind)

    def reset(self, *, seed=None, options=None):
        self.place = np.zeros(2, self.observation_space.dtype)
        return self.place.copy(), {}

    def step(self, action):
        self.place[action] += 1
        return self.place.copy(), 1.0, False, bool(self.place.sum() >= 50), {}


@pytest.mark.parametrize("kind", [np.float32, np.int64])
def test_a_real_frame_of_zeros_is_normalised_and_padding_is_not(kind):
    normaliser = VecNormalize(vector(lambda: Walk(kind)))
    normaliser.obs_rms.mean += 20
    normaliser.observation_space = Box(-10, 10, (2,))  # Else the stack would round to integers.
    normaliser.training = False
    agent = load_agent(tiny(A2C, training := VecFrameStack(normaliser, 3)))
    env = agent.wrap(Walk(kind))
    theirs, ours = training.reset()[0], env.reset()[0]
    for _ in range(4):
        np.testing.assert_allclose(agent.network._statistics(ours), theirs)
        theirs, ours = training.step([1])[0][0], env.step(1)[0]


def test_a_stacked_dict_may_have_its_keys_in_any_order():
    space = Dict([("z", STATE), ("a", Box(0, 1, (2,)))])
    model = tiny(A2C, VecFrameStack(vector(lambda: Anything(Discrete(2), space)), 2))
    game = load(env := Anything(Discrete(2), space), model)
    assert mcg.receive(game.send(b"Hi", seed=0), agent=model).message == b"Hi"
    wrapped = game.agent.wrap(env)
    game.agent.check_copy(game.agent.portable_network(wrapped), [(wrapped.reset(seed=0)[0], True)])
    with pytest.raises(McgError, match=r"Dict\('a': Box\(4,\), 'z'.*Dict\('z'.*'b': Box"):
        load(Anything(Discrete(2), Dict(z=STATE, b=space["a"])), model)


def image(*shape):
    return Box(0, 255, shape, np.uint8)


def assert_gives_the_models_probabilities(agent, model, space):
    training = model.get_env()
    training.seed(0)
    env = agent.wrap(Anything(Discrete(3), space))
    training.reset(), env.reset(seed=0)
    theirs, ours = training.step([0])[0], env.step(0)[0]
    expected = model.policy.get_distribution(model.policy.obs_to_tensor(theirs)[0]).distribution
    np.testing.assert_allclose(agent.probabilities(ours), expected.probs.detach()[0], rtol=0.016)


@pytest.mark.filterwarnings("ignore:Treating image space")
@pytest.mark.parametrize("order", ["first", "last", None])
@pytest.mark.parametrize(
    "space", [Box(-1, 1, (3, 3, 3)), image(3, 3, 3), image(2, 4, 2), Box(-1, 1, (2, 3))], ids=str
)
def test_a_live_frame_stack_keeps_its_axis(space, order):
    """Stacked either way, the first three have a shape that the policy takes."""
    model = tiny(A2C, VecFrameStack(vector(lambda: Anything(Discrete(3), space)), 2, order))
    assert_gives_the_models_probabilities(load_agent(model), model, space)


def test_each_part_of_a_dict_keeps_its_own_axis():
    space = Dict(a=Box(-1, 1, (3, 3, 3)), b=Box(-1, 1, (3, 3, 3)), c=STATE)
    orders = {"a": "first", "b": "last", "c": None}
    model = tiny(A2C, VecFrameStack(vector(lambda: Anything(Discrete(3), space)), 2, orders))
    assert_gives_the_models_probabilities(load_agent(model), model, space)


def test_images_may_be_transposed_before_they_are_stacked():
    space = image(5, 5, 2)
    transposed = VecTransposeImage(vector(lambda: Anything(Discrete(3), space)))
    model = tiny(A2C, VecFrameStack(transposed, 2))
    assert_gives_the_models_probabilities(load_agent(model), model, space)
    transposed = VecTransposeImage(vector(lambda: Anything(Discrete(3), image(4, 4, 2))))
    model = tiny(A2C, VecFrameStack(transposed, 2))
    with pytest.raises(McgError, match="stacked into a cube"):
        load(Anything(Discrete(3), image(4, 4, 2)), model)
    stacked = load(Anything(Discrete(3), image(4, 4, 4)), load_agent(model, wrappers=[]))
    assert mcg.receive(stacked.send(b"", seed=0), agent=model).message == b""


def test_a_zips_stack_of_other_arrays_is_not_taken_for_a_transposed_image(tmp_path):
    space = Box(-1, 1, (3, 3, 3))
    model = tiny(A2C, VecFrameStack(vector(lambda: Anything(Discrete(3), space)), 2, "first"))
    model.save(tmp_path / "model.zip")
    agent = load_agent(tmp_path / "model.zip", wrappers=["VecFrameStack(n_stack=2)"])
    assert_gives_the_models_probabilities(agent, model, space)


def test_the_zoos_other_wrappers_do_what_their_names_say():
    def wrapped(name):
        env = WrapperSpec.parse(name).around(gym.make("Pendulum-v1"))
        return env.reset(seed=0)[0], *(env.step(np.float32([it]))[0] for it in (1, -2))

    def bare(*actions):
        env = gym.make("Pendulum-v1")
        return env.reset(seed=0)[0], *(env.step(np.float32([it]))[0] for it in actions)

    first, second, third = bare(1, -2)
    expected = [[0, 0, 0, *first, 0, 0], [*first, *second, 0, 1], [*second, *third, 1, -2]]
    np.testing.assert_array_equal(wrapped("HistoryWrapper"), np.float32(expected))
    np.testing.assert_array_equal(
        wrapped("MaskVelocityWrapper"), np.multiply(bare(1, -2), [1, 1, 0])
    )
    np.testing.assert_array_equal(wrapped("FrameSkip(skip=2)"), bare(1, 1, -2, -2)[::2])
    np.testing.assert_allclose(
        wrapped("ActionSmoothingWrapper(smoothing_coef=0.5)"), bare(0.5, -0.75)
    )


def test_an_atari_run_sends_by_its_games_id(tmp_path):
    importlib.import_module("ale_py")
    name, short = "PongNoFrameskip-v4", {"max_episode_steps": 300}  # A whole game would take long.

    def training():
        return VecFrameStack(make_atari_env(name, env_kwargs=short), 4)

    model = tiny(A2C, training(), "CnnPolicy", features_extractor_kwargs={"features_dim": 4})
    settings = {
        "env_wrapper": ["stable_baselines3.common.atari_wrappers.AtariWrapper"],
        "frame_stack": 4,
        "env_kwargs": short,
    }
    run = save_run(tmp_path, name, model, **settings)
    trajectory = assert_plays_as_trained(load(name, run), training())
    assert mcg.receive(trajectory, agent=run).message == b""
    assert_plays_as_trained(load(gym.make(name, **short), model), training())
    with pytest.warns(UserWarning, match="trained on PongNoFrameskip-v4, and this is ALE/Pong-v5"):
        load("ALE/Pong-v5", run)
