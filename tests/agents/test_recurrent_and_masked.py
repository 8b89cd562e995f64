"""Policies with a hidden state or an action mask, in each way of playing them."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete
from gymnasium.vector.utils import iterate
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tiny_models import STATE, TORQUES, Anything, tiny

import mcg
from mcg import McgError, load_agent
from mcg.envs import parallel_env, play
from mcg.meme import from_row

SNAP = 0.016


class Masked(Anything):
    """Each step forbids one value of each dimension, and playing that is an error."""

    def __init__(self, actions=None, in_info=False):
        super().__init__(actions or Discrete(4, start=-1))
        space = self.action_space
        self.sizes = (
            space.nvec if hasattr(space, "nvec") else [2] * space.n if space.shape else [space.n]
        )
        if not in_info:
            self.action_masks = lambda: np.concatenate(self.masks)

    def reset(self, seed=None, options=None):
        return super().reset(seed=seed)[0], self.draw_masks()

    def step(self, action):
        places = np.ravel(action - getattr(self.action_space, "start", 0))
        assert all(mask[place] for mask, place in zip(self.masks, places, strict=True))
        return *super().step(action)[:4], self.draw_masks()

    def draw_masks(self):
        # A binary dimension is left free two times in three.
        draws = [self.np_random.integers(size if size > 2 else 6) for size in self.sizes]
        self.masks = [np.arange(size) != it for size, it in zip(self.sizes, draws, strict=True)]
        return {"action_mask": tuple(self.masks)}


gym.register("test/Masked-v0", Masked)
gym.register("test/Anything-v0", Anything, kwargs={"actions": Discrete(3)})


def recurrent(env, **options):
    model = tiny(RecurrentPPO, env, "MlpLstmPolicy", lstm_hidden_size=5, **options)
    model.policy.lstm_actor.weight_ih_l0.data /= 8  # So that its memory matters.
    model.policy.action_net.weight.data *= 8
    return model


def counting(observation, steps):
    """A recurrent function: its first action grows likelier through an episode."""
    steps = (steps or 0) + 1
    return [steps / 12, (12 - steps) / 24, (12 - steps) / 24], steps


def load(game, agent, **options):
    return mcg.load(game, agent=agent, prior="bytes", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_lstm_layers": 2, "enable_critic_lstm": False},
        {"shared_lstm": True, "enable_critic_lstm": False},
    ],
)
@pytest.mark.parametrize("last", [200, pytest.param(None, marks=pytest.mark.slow)])
def test_an_lstm_gives_sb3_contribs_probabilities_across_episodes(options, last, tmp_path):
    model = recurrent(env := Anything(Discrete(3)), **options)
    model.save(tmp_path / "model.zip")
    game, policy = load(env, tmp_path / "model.zip"), model.policy
    trajectory = game.send(b"Hello", seed=0)
    assert len(trajectory.returns) > 2
    assert mcg.receive(trajectory, agent=model).message == b"Hello"
    theirs, ours, gaps = (torch.zeros(policy.lstm_hidden_state_shape),) * 2, None, []
    steps = zip(trajectory.observations[:last], trajectory.episode_starts[:last], strict=True)
    for observation, start in steps:
        batch, starts = torch.tensor(observation[None]), torch.tensor([float(start)])
        expected, theirs = policy.get_distribution(batch, theirs, starts)
        step, ours = game.agent.policy_at(observation, None if start else ours)
        np.testing.assert_allclose(
            step.probabilities, expected.distribution.probs.detach()[0], SNAP
        )
        gaps.append(np.abs(step.probabilities / game.agent.probabilities(observation) - 1).max())
    assert max(gaps) > 2 * SNAP  # So a lost state would have been noticed.


def test_a_recurrent_model_takes_dicts_and_continuous_actions(tmp_path):
    env = Anything(TORQUES, Dict(a=STATE, b=Discrete(3)))
    options = {"n_steps": 8, "batch_size": 8, "policy_kwargs": {"lstm_hidden_size": 4}}
    (model := RecurrentPPO("MultiInputLstmPolicy", env, seed=0, **options)).save(tmp_path / "a.zip")
    trajectory = load(env, model).send(bytes(30), seed=0)
    assert mcg.receive(trajectory, agent=tmp_path / "a.zip").message == bytes(30)


def test_a_functions_state_resets_with_each_episode():
    steps = []
    game = load(
        "test/Anything-v0", lambda seen, state: steps.append(state) or counting(seen, state)
    )
    steps.clear()
    trajectory = game.send(b"Hi", seed=0)
    assert steps[:21] == [None, *range(1, 10), None, *range(1, 10), None]
    assert mcg.receive(trajectory, agent=counting).message == b"Hi"
    for forgetful in (lambda seen, state: [0.2, 0.3, 0.5], lambda seen, state: [0.5, 0.5]):
        with pytest.raises(McgError, match=r"must return \(output, state\)"):
            load("test/Anything-v0", forgetful)


def test_your_own_loop_says_when_an_episode_starts():
    game, env = load("test/Anything-v0", counting), gym.make("test/Anything-v0")
    sender, receiver, over = game.sender(b"Hi"), game.receiver(), True
    with pytest.raises(McgError, match="needs episode_start="):
        sender.act(env.reset(seed=0)[0])
    with pytest.raises(McgError, match="needs episode_start="):
        receiver.observe(np.zeros(3), 0)
    while not sender.done:
        if over:
            observation, _ = env.reset()
        action = sender.act(observation, episode_start=over)
        receiver.observe(observation, action, episode_start=over)
        observation, _, over, _, _ = env.step(action)
    run = sender.trajectory()
    assert receiver.guess().message == mcg.receive(run, agent=counting).message == b"Hi"
    with pytest.raises(McgError, match="not those at which the agent's state was reset"):
        sender.trajectory(episode_starts=np.arange(len(run)) == 0)


def test_the_libraries_own_loops_drive_a_sender():
    for env, agent, evaluate in [
        (Anything(Discrete(3)), counting, evaluate_policy),
        (Masked(Discrete(4)), tiny(MaskablePPO, Masked(Discrete(4))), evaluate_masked),
    ]:
        env.reset(seed=0)
        evaluate(sender := load(env, agent).sender(b""), Monitor(env), n_eval_episodes=12)
        assert len((trajectory := sender.trajectory()).returns) == 12
        assert mcg.receive(trajectory, agent=agent).message == b""


@pytest.mark.parametrize("in_info", [False, True])
@pytest.mark.parametrize("actions", [Discrete(4), MultiDiscrete([3, 4]), MultiBinary(3)], ids=str)
def test_a_masked_model_gives_sb3_contribs_probabilities(actions, in_info, tmp_path):
    (model := tiny(MaskablePPO, Masked(actions))).save(tmp_path / "model.zip")
    game = load(Masked(actions, in_info), tmp_path / "model.zip")
    game.send(b"Hello", seed=0).save(tmp_path / "run.npz")
    assert mcg.receive(tmp_path / "run.npz", agent=model).message == b"Hello"
    for row in mcg.Trajectory.load(tmp_path / "run.npz").observations[:10]:
        seen = {key: row[key].copy() for key in ("observation", "action_mask")}
        theirs = model.policy.get_distribution(
            torch.tensor(seen["observation"][None]), seen["action_mask"]
        )
        parts = getattr(theirs, "distributions", None) or [theirs.distribution]
        for ours, part in zip(np.atleast_2d(game.agent.probabilities(seen)), parts, strict=True):
            np.testing.assert_allclose(ours[: part.probs.numel()], part.probs.detach()[0], SNAP)


def test_any_policy_can_be_given_masks():
    def even(observation):
        assert observation.shape == (3,)
        return [0.25] * 4

    for env in (Masked(), Masked(Discrete(4))):
        trajectory = load(env, load_agent(even, wrappers=["ActionMask"])).send(b"Hi", seed=0)
        assert mcg.receive(trajectory, agent=even).message == b"Hi"


def test_what_could_play_a_masked_action_is_refused():
    model = tiny(MaskablePPO, env := Masked(Discrete(4)))
    sender, observation = load(env, model).sender(b"Hi"), env.reset(seed=0)[0]
    for cause, attempt in [
        ("needs an action mask", lambda: sender.act(observation)),
        ("allows no action", lambda: sender.act(observation, action_mask=[0] * 4)),
        ("must have", lambda: sender.act(observation, action_mask=[1] * 3)),
        ("neither action_masks", lambda: load(Anything(Discrete(4)), model).send(b"")),
        ("noise would not respect", lambda: load(env, model, noise=0.1)),
        ("noise would not respect", lambda: play(load_agent(model), env, 0, noise=0.1)),
        ("noise would not respect", lambda: mcg.envs.MarkovCodingGame(env, model, noise=0.1)),
        ("takes no mask", lambda: mcg.load("CodeGrid").sender("").act(0, action_mask=[1] * 4)),
    ]:
        with pytest.raises(McgError, match=cause):
            attempt()
    assert sender.act(observation, action_mask=[False, False, True, False]) == 2


@pytest.fixture(scope="module", params=["test/Anything-v0", "test/Masked-v0"])
def case(request):
    is_masked = "Masked" in request.param
    env = gym.make(request.param)
    return request.param, tiny(MaskablePPO, env) if is_masked else recurrent(env)


def test_the_coding_games_play_them(case):
    name, model = case
    env = gym.make("mcg/CodeCart-v0", game=name, agent=model, prior=4)
    both = parallel_env(name, agent=model, prior=4)
    for seed in range(4):
        (observation, _), over = env.reset(seed=seed), False
        sender, state_of = env.get_wrapper_attr("sender")(), env.get_wrapper_attr("state_of")
        while not over:
            observation, _, over, _, info = env.step(sender.act(state_of(observation)))
        both.reset(seed=seed)
        while both.agents:
            *_, infos = both.step({name: both.meme_action(name) for name in both.agents})
        assert info["correct"]
        assert infos["receiver"]["correct"]


def test_the_vector_of_games_plays_them(case):
    name, model = case
    envs = gym.make_vec("mcg/CodeCart-v0", 2, game=name, agent=model, prior=4)
    observations, _ = envs.reset(seed=0)
    senders = list(map(envs.sender, range(2)))
    for _ in range(10):
        states = [envs.state_of(it) for it in iterate(envs.observation_space, observations)]
        actions = [sender.act(state) for sender, state in zip(senders, states, strict=True)]
        observations, *_, infos = envs.step(np.array(actions))
    assert infos["correct"].tolist() == [True, True]


def test_the_vector_gives_the_sync_modes_guesses_under_a_language_model(case):
    name, model = case
    results = []
    for mode in ("sync", "vector_entry_point"):
        envs = gym.make_vec("mcg/CodeCart-v0", 2, mode, game=name, agent=model, message_length=2)
        observations, _ = envs.reset(seed=0)
        senders = envs.call("sender") if mode == "sync" else list(map(envs.sender, range(2)))
        state_of = envs.envs[0].get_wrapper_attr("state_of") if mode == "sync" else envs.state_of
        for _ in range(10):
            states = [state_of(it) for it in iterate(envs.observation_space, observations)]
            actions = [sender.act(state) for sender, state in zip(senders, states, strict=True)]
            observations, rewards, *_, infos = envs.step(np.array(actions))
        results.append([rewards.tolist(), infos["correct"].tolist(), infos["guess"].tolist()])
    assert results[0] == results[1]


def test_a_sweep_plays_them(case):
    name, model = case
    [row] = mcg.eval.sweep(
        name, agents=[model], prior="bytes", tokens=[1], games=4, couplers=["interval"]
    )
    assert (row["error_rate"], row["mean_steps"]) == (0, 10)


@pytest.mark.filterwarnings("ignore:.*may be too short")
def test_a_broadcast_resets_the_state_and_respects_the_masks(tmp_path):
    steps = []
    game = load(
        "test/Anything-v0", lambda seen, state: steps.append(state) or counting(seen, state)
    )
    game.broadcast(b"Hi", tmp_path / "a.csv", episodes=2, seed=0)
    assert steps[-20:] == [None, *range(1, 10)] * 2
    game = load("test/Masked-v0", tiny(MaskablePPO, Masked()))
    assert game.broadcast(b"Hi", tmp_path / "b.csv", episodes=5, seed=0).steps == 50


def test_a_broadcaster_takes_starts_and_masks_from_your_own_loop():
    with pytest.raises(McgError, match="needs episode_start="):
        load("test/Anything-v0", counting).broadcaster(b"Hi").act(np.zeros(3))
    model = tiny(MaskablePPO, env := Masked(Discrete(4)))
    broadcaster = load(env, model).broadcaster(b"Hi", seed=0)
    evaluate_masked(broadcaster, Monitor(env), n_eval_episodes=3)
    assert broadcaster.steps == 30


@pytest.mark.filterwarnings("ignore:The model is not clearly")
def test_an_import_keeps_the_state_and_the_masks(case, tmp_path, monkeypatch):
    name, model = case
    monkeypatch.setattr("mcg.importing._import._VISITED_STEPS", 30)
    for budget in ("_BASELINE", "_PROBE"):
        monkeypatch.setattr(f"mcg.importing._search.{budget}", mcg.importing._search.Budget(8, 80))
    mcg.import_agent(name, model, tmp_path / "agent", progress=False)
    imported, original = (load(name, it) for it in (tmp_path / "agent", model))
    trajectory = imported.send(b"Hi", seed=0)
    assert mcg.receive(trajectory).message == b"Hi"
    states = [None, None]
    for row in trajectory.observations[:10]:
        ours, states[0] = imported.agent.policy_at(from_row(row), states[0])
        theirs, states[1] = original.agent.policy_at(from_row(row), states[1])
        np.testing.assert_allclose(ours.probabilities, theirs.probabilities, SNAP)
