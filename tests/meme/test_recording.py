"""What is recorded is what was used: any value of any fixed space, however it is handed over."""

import itertools
import zlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

import mcg
from mcg import McgError
from mcg.agents import MLP, Gaussian, NetworkAgent
from mcg.agents.spaces import layout_of
from mcg.meme import from_row

SHAPES = st.sampled_from([(), (1,), (3,), (2, 2), (0,)])
KEYS = st.sampled_from(["", "#0", "#=1", "#()", "位置", "a\0", "x", "y", "0", 0, 1, -7, (1, "a")])
LEAVES = st.one_of(
    st.builds(
        lambda shape, kind: spaces.Box(-np.inf, np.inf, shape, kind),
        SHAPES,
        st.sampled_from([np.float16, np.float32, np.float64]),
    ),
    st.builds(lambda shape, kind: spaces.Box(0, 200, shape, kind), SHAPES, st.sampled_from("Bq")),
    st.builds(spaces.Discrete, st.integers(1, 5), start=st.integers(-3, 3)),
    st.just(spaces.MultiDiscrete([[2, 3], [4, 5]])),
    st.just(spaces.MultiBinary(3)),
    st.just(spaces.Text(6, min_length=0, charset="a é\0\x01😀")),
)
SPACES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3).map(spaces.Tuple)
        | st.dictionaries(KEYS, inner, max_size=3).map(lambda d: spaces.Dict(list(d.items())))
    ),
    max_leaves=6,
)


def awkward(space, rng):
    """Draw a value, in any of the forms that the space accepts."""
    if isinstance(space, spaces.Dict):
        keys = list(space)
        return {keys[i]: awkward(space[keys[i]], rng) for i in rng.permutation(len(keys))}
    if isinstance(space, spaces.Tuple):
        return [tuple, list][rng.integers(2)](awkward(part, rng) for part in space)
    space.seed(int(rng.integers(2**31)))
    value = space.sample()
    if isinstance(space, spaces.Text):
        return value
    if space.dtype.kind == "f":
        value = np.where(rng.random(value.shape) < 0.1, np.inf, value).astype(value.dtype)
    forms = [value, value.tolist(), value.astype(np.float64 if space.dtype.kind == "f" else int)]
    if space.dtype.kind == "f":
        forms.append(np.ones(value.shape, np.uint8))
    return forms[rng.integers(len(forms))]


def plain(value):
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return [plain(part) for part in value]
    return value if isinstance(value, str) else np.asarray(value, np.float64).tolist()


def exactly(value):
    """Describe a value with its types and order, all of which a policy could depend on."""
    if isinstance(value, dict | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return type(value), [(key, exactly(part)) for key, part in items]
    return repr(value) if isinstance(value, str) else (type(value), value.dtype, value.tobytes())


def touchy(observation):
    chance = 0.3 + zlib.crc32(repr(exactly(observation)).encode()) % 40 / 100
    return [chance, 1 - chance]


class Scripted(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space, values, length=40):
        self.observation_space, self.values, self.length = space, values, length

    def reset(self, *, seed=None, options=None):
        self.shown = []
        return self.step(0)[0], {}

    def step(self, action):
        self.shown.append(self.values(len(self.shown)))
        return self.shown[-1], 0.0, len(self.shown) > self.length, False, {}


def round_trip(env, policy, path):
    def lenient(observation):  # The check that an agent fits sees the environment's own value.
        return policy(observation) if playing else [0.5, 0.5]

    playing, reset = False, env.reset
    game = mcg.load(env, agent=lenient, prior="bytes", coupler="interval")

    def start(*, seed=None, options=None):
        nonlocal playing
        playing = playing or seed == 77
        return reset()

    env.reset = start
    game.send("", seed=77).save(path)
    assert mcg.receive(path, agent=policy).message == ""
    return [from_row(row) for row in mcg.Trajectory.load(path).observations]


@given(SPACES, st.integers(0, 99))
def test_any_value_of_any_fixed_space_round_trips(tmp_path_factory, space, seed):
    rng = np.random.default_rng(seed)
    values = [awkward(space, rng) for _ in range(6)]
    env = Scripted(space, lambda step: values[step % 6])
    stored = round_trip(env, touchy, tmp_path_factory.getbasetemp() / "any.npz")
    assert plain(stored[:6]) == plain(values)


def test_four_hundred_keys(tmp_path):
    space = spaces.Dict({f"sensor number {index}": spaces.Discrete(9) for index in range(400)})
    env = Scripted(space, lambda step: dict.fromkeys(space, step % 9))
    assert round_trip(env, lambda _: [0.5, 0.5], tmp_path / "run")[3]["sensor number 399"] == 3


def test_text_may_outgrow_what_is_already_packed(tmp_path):
    space = spaces.Dict(mission=spaces.Text(99))
    env = Scripted(space, lambda step: {"mission": "a" * (1 + step // 100)}, length=2100)
    stored = round_trip(env, touchy, tmp_path / "run")
    assert [len(stored[step]["mission"]) for step in (0, 1500, 2099)] == [1, 16, 21]


BIT = spaces.Discrete(2)


@pytest.mark.parametrize(
    ("part", "values", "cause", "steps"),
    [
        (spaces.Sequence(BIT), [(0, 1)], "Sequence space is not fixed", 0),
        (spaces.OneOf([BIT, BIT]), [(0, 1)], "OneOf space is not fixed", 0),
        (spaces.Space(), [None], "neither numbers nor one string", 0),
        (spaces.Space(), [{frozenset(): 1}], "its key", 0),
        (BIT, [1, 0.5], "outside its space", 1),
        (spaces.Box(0, 1, (2,)), [[0, 1], [0]], "its shape was", 1),
        (spaces.Dict(a=BIT), [{"a": 1}, {"b": 1}], "now has others", 1),
    ],
)
def test_what_cannot_be_stored_is_refused_by_its_name(part, values, cause, steps):
    env = Scripted(spaces.Dict(odd=part), lambda step: {"odd": values[step % len(values)]})
    played = []
    with pytest.raises(McgError, match=rf"observation\['odd'\]: .*{cause}"):
        mcg.load(env, agent=lambda _: [0.5, 0.5], prior="bytes").send("", on_step=played.append)
    assert len(played) == steps


def test_the_agent_and_a_follower_may_change_their_observations():
    def policy(observation):
        observation *= 9
        return [0.3, 0.7] if observation[2] > 0.1 else [0.7, 0.3]

    game = mcg.load("CartPole-v1", agent=policy)
    trajectory = game.send("Hi", seed=0, on_step=lambda step: step.observation.fill(0))
    assert np.array_equal(trajectory.observations[0], gym.make("CartPole-v1").reset(seed=0)[0])
    assert [mcg.receive(trajectory, agent=policy).message for _ in range(2)] == ["Hi"] * 2


def test_the_environment_may_change_its_action():
    class Gearbox(gym.Wrapper):
        def step(self, action):
            action *= 0.5
            return self.env.step(action)

    env = Gearbox(gym.make("Pendulum-v1"))
    network = MLP(layout_of(env.observation_space), [(np.eye(2, 3), np.zeros(2))])
    agent = NetworkAgent("line", network, Gaussian([-2], [2]))
    assert mcg.receive(mcg.load(env, agent=agent).send("Hi", seed=0), agent=agent).message == "Hi"
    coded = mcg.envs.MarkovCodingGame(env, agent, prior="bytes")
    (observation, info), sender = coded.reset(seed=0), coded.sender()
    while "correct" not in info:
        observation, *_, info = coded.step(sender.act(observation["state"]))
    assert info["correct"]


def test_a_policy_with_a_memory_never_finishes_a_send():
    calls = itertools.count()
    game = mcg.load("CartPole-v1", agent=lambda _: [0.4, 0.6] if next(calls) % 3 else [0.6, 0.4])
    with pytest.raises(McgError, match="with no other memory"):
        game.send("Hi", seed=0)
