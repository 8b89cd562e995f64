"""What the inputs of an ONNX policy are fed with."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Tuple
from onnx_models import SNAP, STRICT, export, load, node, run, weights, write_graph, write_model
from scipy import special
from tiny_models import STATE, Anything
from torch import nn

import mcg
from mcg import McgError, load_agent
from mcg.importing.onnx._file import read_onnx

pytestmark = STRICT


class Memory(nn.Module):
    def __init__(self, core):
        super().__init__()
        self.core, self.head = core, nn.Sequential(nn.ELU(), nn.Linear(3, 3), nn.Softmax(-1))

    def forward(self, observation, *state):
        is_cell = isinstance(self.core, nn.RNNCellBase)
        result = self.core(
            observation if is_cell else observation[None], state if state[1:] else state[0]
        )
        state = result if is_cell else result[1]
        state = state if isinstance(state, tuple) else (state,)
        return self.head(5 * state[0].reshape(-1, 3)[-1:]), *state


@pytest.mark.parametrize(
    ("core", "shapes"),
    [
        (lambda: nn.LSTM(3, 3, 2), [(2, 1, 3)] * 2),
        (lambda: nn.GRU(3, 3), [(1, 1, 3)]),
        (lambda: nn.LSTMCell(3, 3), [(1, 3)] * 2),
        (lambda: nn.GRUCell(3, 3), [(1, 3)]),
    ],
)
def test_a_state_is_carried_and_reset(core, shapes, tmp_path):
    """The observation, the state and the output all have three numbers, and no telling names."""
    torch.manual_seed(0)
    path = export(Memory(core()), tuple(map(torch.zeros, [(1, 3), *shapes])), tmp_path / "a.onnx")
    game = load(Anything(Discrete(3), Box(-1, 1, (3,))), path)
    trajectory, names = game.send(b"Hi", seed=0), list(read_onnx(path).inputs)
    assert mcg.receive(trajectory, agent=path).message == b"Hi"
    for observation, start in list(
        zip(trajectory.observations, trajectory.episode_starts, strict=True)
    )[:14]:
        if start:
            ours, theirs = None, [np.zeros(shape, np.float32) for shape in shapes]
        expected, *theirs = run(path, dict(zip(names, [observation[None], *theirs], strict=True)))
        logits, ours = game.agent.network.step(observation, ours)
        np.testing.assert_allclose(special.softmax(logits), expected[0], atol=1e-5)


def test_a_dicts_parts_go_to_the_inputs_of_their_names(tmp_path):
    class Both(nn.Module):
        def forward(self, speed, goal):
            return speed[:, :2] - goal

    names = {"input_names": ["speed", "goal"], "output_names": ["logits"]}
    path = export(Both(), (torch.zeros(1, 3), torch.zeros(1, 2)), tmp_path / "a.onnx", **names)
    agent = load(Anything(Discrete(2), Dict(goal=Box(0, 1, (2,)), speed=STATE)), path).agent
    assert agent.network({"goal": [1, 2], "speed": [5, 7, 9]}).tolist() == [4, 5]
    with pytest.raises(McgError, match="input 'goal', which is neither the observation nor"):
        load(Anything(Discrete(2)), path).send(b"")


def test_unscaled_pixels_are_pointed_out(tmp_path):
    nodes = [node("Conv", "x", weights(2, 3, 5, 4))]
    path = write_model(tmp_path / "a.onnx", nodes, (1, 3, 5, 4), output_name="logits")
    with pytest.warns(UserWarning, match="does not scale its pixels"):
        load(Anything(Discrete(2), Box(0, 255, (5, 4, 3), np.uint8)), path)


class Masking(Anything):
    """It forbids another of its three actions at each step."""

    def __init__(self):
        super().__init__(Discrete(3))

    def reset(self, **options):
        return super().reset(**options)[0], {"action_mask": self.allowed()}

    def step(self, action):
        assert self.allowed()[action]
        return *super().step(action)[:4], {"action_mask": self.allowed()}

    def allowed(self):
        return np.arange(3) != self.steps % 3


class MaskingByMethod(Masking):
    action_masks = Masking.allowed


def masked_policy(folder, mask="action_masks"):
    """The mask is a feature too, so masking the logits afterwards would not give this policy."""
    text = f"""(float[1, 3] obs, float[1, 3] {mask}) => (int64[1, 1] action, float[1, 3] logits) {{
        features = Add(obs, {mask})
        scores = MatMul(features, w)
        allowed = Cast<to = 9>({mask})
        logits = Where(allowed, scores, never)
        action = ArgMax<axis = 1>(logits)
    }}"""
    w = np.float32([[1, 0, -1], [0.2, 0.7, 0], [0, 0.1, 0.1]])
    return write_graph(folder / "masked.onnx", text, w=w, never=np.float32(-1e8))


@pytest.mark.parametrize(
    ("game", "name", "options"),
    [
        (Masking, "action_masks", {"wrappers": ["ActionMask"]}),
        (MaskingByMethod, "legalActions", {}),
        (Masking, "second", {"onnx_inputs": {"second": "action-mask"}}),
    ],
)
def test_a_mask_gets_the_games_values(game, name, options, tmp_path):
    path = masked_policy(tmp_path, name)
    loaded = load(game(), load_agent(path, onnx_output="logits", **options))
    env = loaded.agent.wrap(game())
    seen = env.reset(seed=0)[0]
    for step in range(3):
        feed = {"obs": seen["observation"][None], name: np.float32([seen["action_mask"]])}
        expected = special.softmax(run(path, feed)[1][0])
        np.testing.assert_allclose(loaded.agent.probabilities(seen), expected, SNAP)
        seen = env.step((step + 1) % 3)[0]
    assert mcg.receive(loaded.send(b"Hi", seed=0), agent=path).message == b"Hi"


def test_a_game_without_masks_allows_every_action_and_says_so(tmp_path):
    path, env = masked_policy(tmp_path), Anything(Discrete(3))
    with pytest.warns(UserWarning, match="'action_masks'.*ActionMask.*constant:1"):
        agent = load(env, path, temperature=1).agent
    expected = run(path, {"obs": np.float32([[1, 2, 6]]), "action_masks": np.ones((1, 3), "f")})[1]
    np.testing.assert_allclose(agent.network([1, 2, 6]), expected[0], atol=1e-6)
    stated = load_agent(path, temperature=1, onnx_inputs={"action_masks": "constant:1"})
    assert load(env, stated).agent.fingerprint == agent.fingerprint


def test_a_mask_in_a_dict_goes_to_the_masks_input(tmp_path):
    env = Anything(Discrete(3), Dict(observation=STATE, action_mask=MultiBinary(3)))
    agent = load(env, masked_policy(tmp_path), temperature=1).agent
    assert agent.probabilities({"observation": [1, 2, 6], "action_mask": [0, 1, 0]})[1] == 1


@pytest.mark.parametrize("name", ["second", "prev_action", "invalid_action_mask", "input_1"])
def test_an_input_is_not_paired_by_its_size(name, tmp_path):
    with pytest.raises(McgError, match=f"input '{name}', which is neither.*--onnx-input"):
        load(Anything(Discrete(3)), masked_policy(tmp_path, name), temperature=1)


def logits_along(agent, steps=3):
    """Return the first logit at each step of an episode whose observations are all ones."""
    logits, state = [], None
    for _ in range(steps):
        outputs, state = agent.network.step(np.ones(3), state)
        logits.append(outputs[0])
    return logits


@pytest.mark.parametrize(
    ("name", "role", "expected"),
    [
        ("done", None, [2, 1, 1]),
        ("episode_starts", None, [2, 1, 1]),
        ("isFirst", None, [2, 1, 1]),
        ("not_done_masks", None, [1, 2, 2]),
        ("seq_lens", None, [2, 2, 2]),
        ("masks", "not-episode-start", [1, 2, 2]),
        ("done", "constant:-2.5", [-1.5, -1.5, -1.5]),
    ],
)
def test_a_flag_gets_its_true_value(name, role, expected, tmp_path):
    text = f"""(float[1, 3] obs, float[1] {name}) => (float[1, 3] logits, float[1, 1] value) {{
        logits = Add(obs, {name})
        value = ReduceSum(logits)
    }}"""
    path = write_graph(tmp_path / "a.onnx", text)
    game = load(Anything(Discrete(3)), load_agent(path, onnx_inputs={name: role} if role else None))
    assert logits_along(game.agent) == expected
    assert mcg.receive(game.send(b"Hi", seed=0), agent=path).message == b"Hi"


def test_a_recurrent_operator_shows_its_states_in_any_order(tmp_path):
    class Swapped(Memory):
        def forward(self, hidden, cell, observation):
            policy, hidden, cell = super().forward(observation, hidden, cell)
            return cell, hidden, policy

    torch.manual_seed(0)
    policy = Swapped(nn.LSTM(3, 3))
    state = torch.zeros(1, 1, 3), torch.zeros(1, 1, 3)
    path = export(policy, (*state, torch.zeros(1, 3)), tmp_path / "a.onnx")
    agent, ours = load(Anything(Discrete(3)), path).agent, None
    for _ in range(3):
        cell, hidden, expected = policy(*state, torch.ones(1, 3))
        state = hidden, cell
        logits, ours = agent.network.step(np.ones(3), ours)
        np.testing.assert_allclose(special.softmax(logits), expected.detach()[0], atol=1e-5)


def test_a_state_that_is_only_likely_is_said_aloud_and_can_be_stated(tmp_path):
    text = """(float[1, 3] obs, float[1, 3] a) => (float[1, 3] logits, float[1, 3] b) {
        mixed = MatMul(a, w)
        b = Add(mixed, obs)
        logits = MatMul(b, w)
    }"""
    path = write_graph(tmp_path / "a.onnx", text, w=2 * np.eye(3, dtype="f"))
    env = Anything(Discrete(3))
    with pytest.warns(UserWarning, match="'a', which was taken for a hidden state.*state:b"):
        assert logits_along(load(env, path).agent) == [2, 6, 14]
    stated = load_agent(path, onnx_inputs={"a": "state:logits"}, onnx_output="logits:logits")
    assert logits_along(load(env, stated).agent) == [2, 10, 42]


def test_several_inputs_share_the_observation(tmp_path):
    text = """(float[1, 1] obs_0, float[1, 2] obs_1) => (float[1, 2] logits) {
        logits = Sub(obs_1, obs_0)
    }"""
    path = write_graph(tmp_path / "a.onnx", text)
    one, two = Box(0, 9, (1,)), Box(0, 9, (2,))

    def logits(space, observation, **roles):
        agent = load(Anything(Discrete(2), space), load_agent(path, onnx_inputs=roles)).agent
        return agent.network(observation).tolist()

    assert logits(Tuple([one, two]), ([1], [3, 7])) == [2, 6]
    with pytest.warns(UserWarning, match="was cut into obs_0, obs_1"):
        assert logits(STATE, [1, 3, 7]) == [2, 6]
    assert logits(STATE, [1, 3, 7], obs_0="observation", obs_1="observation") == [2, 6]
    roles = {"obs_0": "observation:b", "obs_1": "observation:a"}
    assert logits(Dict(a=two, b=one), {"a": [3, 7], "b": [1]}, **roles) == [2, 6]
    with pytest.raises(McgError, match=r"does not fit.*--onnx-input"):
        logits(Dict(a=two, b=one), None)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("second", "takes NAME=ROLE"),
        ("third=observation", "has no input 'third'; it has obs, second"),
        ("second=mask", "no role for an ONNX input; the roles are"),
        ("second=constant:nan", "no role"),
        ("second=state", "state:OUTPUT, with one of the outputs action, logits"),
        ("second=observation:key", "does not fit"),
        ("second=action-mask", "no mask for the game's 0 discrete actions"),
    ],
)
def test_a_bad_role_is_named(statement, cause, tmp_path, refused):
    path = masked_policy(tmp_path, "second")
    assert cause in refused("import", "Pendulum-v1", path, "-o", "a", "--onnx-input", statement)


def test_a_stated_state_must_have_its_outputs_size(tmp_path):
    agent = load_agent(masked_policy(tmp_path, "second"), onnx_inputs={"second": "state:action"})
    with pytest.raises(McgError, match=r"hidden state of 3 numbers, and the output .* has 1"):
        load(Anything(Discrete(3)), agent)


def test_an_imported_folder_still_takes_the_mask(tmp_path, cli):
    path = masked_policy(tmp_path, "second")
    gym.register("test/Masking-v0", Masking)
    stated = "--onnx-input", "second=action-mask", "--onnx-output", "logits"
    with warnings.catch_warnings(action="ignore"):  # No policy does better than chance here.
        assert cli("import", "test/Masking-v0", path, "-o", "agent", "--quiet", *stated)[0] == 0
    seen = {"observation": np.float32([1, 2, 6]), "action_mask": [1, 0, 1]}
    expected = run(path, {"obs": seen["observation"][None], "second": np.float32([[1, 0, 1]])})[1]
    np.testing.assert_allclose(load_agent("agent").network(seen), expected[0], atol=1e-6)
