"""The vector game, against single games that are given the same records."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import iterate

import mcg
from mcg import McgError
from mcg.coupling import _forest
from mcg.envs import ActuatorNoise, MarkovCodingGame, VectorCodingGame
from mcg.priors import Factored, LanguageModel, Tabular
from mcg.priors.models import _compiled

GAMES = 5
SHORT = {"message_length": 2, "episode_steps": 14}  # Random play then guesses right now and then.


def episodes(envs, steps=40, senders=False):
    """Play, and yield each episode's states, executed actions, message, last reward and info."""
    mode, rng = envs.metadata["autoreset_mode"], np.random.default_rng(0)
    envs.action_space.seed(0)
    batch, _ = envs.reset(seed=3)
    records, players = [None] * envs.num_envs, {}
    for _ in range(steps):
        seen, actions = list(iterate(envs.observation_space, batch)), envs.action_space.sample()
        for game, record in enumerate(records):
            if record is None:
                records[game] = [envs.state_of(seen[game])], [], seen[game]["message"]
                players[game] = senders and envs.sender(game)
            if senders and records[game] and rng.random() < 0.9:
                actions[game] = players[game].act(envs.state_of(seen[game]))
        batch, rewards, terminated, truncated, infos = envs.step(actions)
        assert type(infos) is dict
        assert batch in envs.observation_space
        ended = terminated | truncated
        for game, after in enumerate(iterate(envs.observation_space, batch)):
            if not records[game]:  # This step only reset it.
                assert (rewards[game], ended[game]) == (0, False)
                records[game] = None
                continue
            last = infos
            if mode == AutoresetMode.SAME_STEP and ended[game]:
                last, after = infos["final_info"], infos["final_obs"][game]
            states, executed, message = records[game]
            assert (after["message"] == message).all()
            states.append(envs.state_of(after))
            executed.append(last.get("executed_action", actions)[game])
            if ended[game]:
                assert last["_correct"].tolist() == ended.tolist()
                info = {key: last[key][game] for key in ("guess", "correct") if key in last}
                yield states, executed, message, rewards[game], info
                records[game] = () if mode == AutoresetMode.NEXT_STEP else None
        if mode == AutoresetMode.DISABLED and ended.any():
            batch, _ = envs.reset(options={"reset_mask": ended})


class Replay(gym.Wrapper):
    """Shows the states of a record, whatever is done, and pays nothing."""

    def reset(self, *, seed=None, options=None):
        self.states, self.actions = map(list, options["record"]) if options else ([], [])
        return (self.states.pop(0), {}) if options else self.env.reset(seed=seed)

    def step(self, action):
        info = {"executed_action": self.actions.pop(0)}
        return self.states.pop(0), 0.0, len(self.actions) == 0, False, info


def assert_single_games_agree(name, played, options):
    options = {key: value for key, value in options.items() if "_steps" not in key}
    spec = mcg.envs.find_game(name)
    agent = options.pop("agent", None if "receiver" in options else spec.agent)
    single = MarkovCodingGame(Replay(spec.make_env()), agent, **options)
    assert len(played) >= GAMES
    for states, actions, message, reward, info in played:
        single.reset(options={"message": message, "record": (states, actions)})
        _, bonus, *_, expected = [single.step(action) for action in actions][-1]
        assert info["correct"] == expected["correct"]
        assert "guess" not in info or info["guess"].tolist() == expected["guess"].tolist()
        assert reward - bonus == (1 if name == "CodeCart" else states[-1] % 16 == 15)


def vector(name="CodeCart", **options):
    return gym.make_vec(f"mcg/{name}-v0", GAMES, **options)


@pytest.mark.parametrize(
    ("name", "is_compiled", "options"),
    [
        ("CodeCart", True, {}),
        ("CodeCart", True, {"prior": 16, "priority": 3.0}),
        ("CodeCart", True, {"prior": 600, "noise": 0.1}),
        ("CodeCart", True, {"prior": "bytes", "message_length": 3}),
        ("CodeCart", True, {"prior": Factored([[0.2, 0, 0.8], [0.5, 0.5], [0.1, 0.2, 0.3, 0.4]])}),
        ("CodeCart", True, {"noise": 0.1, **SHORT}),
        ("CodeCart", True, {"max_episode_steps": 5, "message_length": 3}),
        ("CodeCart", True, {"distance": lambda a, b: np.abs(a - b).sum(), **SHORT}),
        ("CodeCart", True, {"prior": LanguageModel(prompt="It was", top_k=None, length=2)}),
        ("CodeGrid", True, {"prior": 32}),
        ("CodeGrid", True, {"prior": 5, "noise": 0.2}),
        ("CodeGrid", True, {"prior": "bytes", "message_length": 2}),
        ("CodeGrid", True, {"prior": 32, "states_only": True}),
        ("CodeGrid", True, {"prior": "bytes", "states_only": True, "noise": 0.1}),
        ("CodeCart", False, {"prior": 99, "dynamics": lambda a, b: [b[1] < a[1], b[1] > a[1]]}),
        ("CodeCart", False, {"states_only": True, "receiver": lambda states, _: len(states)}),
        ("CodeCart", False, {"coupler": "midpoint", **SHORT}),
        ("CodeCart", False, {"coupler": "fimec", **SHORT}),
        ("CodeCart", False, {"agent": lambda s: [0.3, 0.7] if s[2] > 0 else [0.6, 0.4], **SHORT}),
        ("CodeCart", False, {"receiver": lambda states, actions: actions[:2], **SHORT}),
    ],
)
def test_a_record_gets_the_single_games_guess_and_reward(name, is_compiled, options):
    envs = vector(name, **options)
    assert not isinstance(envs.unwrapped, SyncVectorEnv)
    assert bool(envs._receivers) == is_compiled
    assert_single_games_agree(name, list(episodes(envs, 70)), options)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("options", [SHORT, {"prior": 4, "noise": 0.2}])
def test_under_each_autoreset_mode(mode, options):
    envs = vector(autoreset_mode=mode, **options)
    assert envs.metadata["autoreset_mode"] == mode
    assert_single_games_agree("CodeCart", list(episodes(envs)), options)


def test_long_records_with_merged_actions():
    """Pong's six actions merge, and its records outgrow their first room."""
    options = {"prior": "bytes", "message_length": 12}
    envs = gym.make_vec("mcg/CodePong-v0", 2, episode_steps=70, **options)
    single = gym.make("mcg/CodePong-v0", episode_steps=70, **options)
    for _, actions, message, _, info in list(episodes(envs, 70, senders=True)):
        single.reset(seed=0, options={"message": message})
        assert ([single.step(it) for it in actions][-1][4]["guess"] == info["guess"]).all()


@pytest.mark.parametrize("options", [SHORT, {"prior": 3, "episode_steps": 6}])
def test_without_guesses_the_verdicts_are_the_same(options):
    played = list(episodes(vector(guesses=False, **options), 60, senders=True))
    assert {info["correct"] for *_, info in played} == {True, False}
    assert not any("guess" in info for *_, info in played)
    assert_single_games_agree("CodeCart", played, options)


def test_a_receiver_that_runs_out_of_room_is_replaced(monkeypatch):
    monkeypatch.setattr(_forest, "_NODES_A_LEVEL", 0)
    monkeypatch.setattr(_forest, "_LEAVES", 1)
    options = {"prior": "bytes", "message_length": 3}
    assert_single_games_agree("CodeCart", list(episodes(vector(**options))), options)


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
def test_memes_own_senders_are_understood(coupler):
    envs = gym.make_vec("mcg/CodeCart-v0", 3, coupler=coupler, episode_steps=90, priority=7.0)
    observations, _ = envs.reset(seed=0)
    messages, senders = observations["message"], list(map(envs.sender, range(3)))
    for _ in range(90):
        actions = [it.act(state) for it, state in zip(senders, observations["state"], strict=True)]
        observations, rewards, *_, infos = envs.step(np.array(actions))
    assert rewards.tolist() == [8, 8, 8]
    assert (infos["guess"] == messages).all()


def test_messages_follow_the_prior_and_noise_its_rate():
    masses = [0.5, 0.0, 0.2, 0.3]
    envs = gym.make_vec("mcg/CodeGrid-v0", 4000, prior=Tabular(masses), noise=0.2)
    envs.reset(seed=0)
    assert np.bincount(envs.reset()[0]["message"][:, 0]) / 4000 == pytest.approx(masses, abs=0.03)
    executed = envs.step(np.zeros(4000, int))[4]["executed_action"]
    assert np.bincount(executed) / 4000 == pytest.approx([0.85, 0.05, 0.05, 0.05], abs=0.02)


def test_a_seed_fixes_everything_and_messages_may_be_given():
    envs = vector(noise=0.1, **SHORT)
    assert data_equivalence(list(episodes(envs)), list(episodes(envs)), exact=True)
    assert envs.reset(options={"message": [5, 6]})[0]["message"].tolist() == [[5, 6]] * GAMES
    each = np.arange(2 * GAMES).reshape(GAMES, 2)
    assert (envs.reset(options={"message": each})[0]["message"] == each).all()
    for options in ({"message": each[:2]}, {"message": [-1, 0]}, {"reset_mask": each[:, 0] > 0}):
        with pytest.raises(mcg.McgError):
            envs.reset(options=options)


def test_the_prior_is_asked_in_batches_and_survives_a_small_cache(monkeypatch):
    expected, sizes, run = list(episodes(vector())), [], _compiled.CompiledLM._run
    monkeypatch.setattr(_compiled, "_SHARED_BYTES", 0)
    monkeypatch.setattr(
        _compiled.CompiledLM, "_run", lambda lm, texts: sizes.append(len(texts)) or run(lm, texts)
    )
    assert data_equivalence(expected, list(episodes(vector())), exact=True)
    assert sizes[1:8].count(GAMES) >= 5


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_any_vector_environment_can_be_wrapped(mode):
    """These copies have noise of their own, and the receiver reads what they executed."""
    copies = [lambda: ActuatorNoise(gym.make("CartPole-v1"), 0.3)] * GAMES
    envs = VectorCodingGame(SyncVectorEnv(copies, autoreset_mode=mode), "CodeCart", prior=16)
    assert_single_games_agree("CodeCart", list(episodes(envs)), {"prior": 16})


def test_tuples_are_spread_over_keys_and_reach_the_receiver_whole():
    options = {"game": "Blackjack-v1", "prior": 32, "receiver": lambda states, _: states[0][0]}
    envs = vector(**options)
    assert set(envs.single_observation_space) == {"message", "state/0", "state/1", "state/2"}
    assert all(states[0][0] == info["guess"] for states, *_, info in episodes(envs, 9))


@pytest.mark.parametrize("limit", [None, 3])
def test_the_grids_vector_form_is_its_sync_mode(limit):
    both = [
        gym.make_vec("mcg/Grid-v0", 30, mode, size=3, max_episode_steps=limit)
        for mode in ("sync", "vector_entry_point")
    ]
    moves = np.random.default_rng(0).integers(4, size=(30, 30))
    results = [[envs.reset(seed=0), *map(envs.step, moves)] for envs in both]
    assert data_equivalence(*results, exact=True)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize("name", ["CodeCart", "CodeGrid", "CodePong"])
def test_a_copy_goes_on_from_the_same_state(name, duplicate):
    envs = gym.make_vec(f"mcg/{name}-v0", 2, noise=0.1, episode_steps=7)
    envs.reset()
    moves = np.random.default_rng(0).integers(2, size=(25, 2))
    list(map(envs.step, moves[:11]))
    twin = duplicate(envs)
    assert data_equivalence(*(list(map(it.step, moves)) for it in (envs, twin)), exact=True)


@pytest.mark.parametrize("limit", [{"episode_steps": -1}, {"max_episode_steps": -1}])
def test_no_time_limit_is_not_a_limit_of_minus_one(limit):
    envs = gym.make_vec("mcg/CodeCart-v0", 2, prior=2, **limit)
    envs.reset(seed=0)
    assert not envs.step(np.zeros(2, int))[3].any()


def test_guesses_of_other_lengths_share_an_array():
    options = {"prior": "bytes", "message_length": 2, "episode_steps": 1}
    envs = gym.make_vec("mcg/CodeGrid-v0", 4, receiver=lambda _, seen: [7] * seen[0], **options)
    envs.reset(options={"message": [7, 7]})
    infos = envs.step(np.arange(4))[-1]
    assert infos["guess"].tolist() == [[-1, -1, -1], [7, -1, -1], [7, 7, -1], [7, 7, 7]]
    assert infos["correct"].tolist() == [False, False, True, False]


def test_a_step_needs_a_reset():
    with pytest.raises(gym.error.ResetNeeded):
        gym.make_vec("mcg/CodeGrid-v0", 2).step(np.zeros(2, int))


@pytest.mark.parametrize("copies", [None, 2])
@pytest.mark.parametrize(
    ("options", "action", "cause"),
    [
        ({"prior": 0}, 0, "1 to 16,777,216 messages"),
        ({"prior": 10**12}, 0, "1 to 16,777,216 messages"),
        ({"priority": np.inf}, 0, "finite"),
        ({"receiver": lambda *_: None, "episode_steps": 1}, 0, "not None"),
        ({}, -1, "Discrete"),
        ({}, 4, "Discrete"),
    ],
)
def test_bad_input_is_refused_by_one_game_and_by_many(copies, options, action, cause):
    def play():
        name = "mcg/CodeGrid-v0"
        env = gym.make_vec(name, copies, **options) if copies else gym.make(name, **options)
        env.reset(seed=0)
        env.step(np.full(copies, action) if copies else action)

    with pytest.raises(McgError, match=cause):
        play()
