"""The two-player game, as multi-agent code uses it."""

import collections
import copy
import pickle
import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import parallel_to_aec

import mcg
from mcg.envs import _two_players, parallel_env
from mcg.envs._coding import Rules

GAMES = ["CodeCart", "CodePong", "CodeGrid"]
DOWN, RIGHT = 1, 2


def play(env, seed=None, message=None, **players):
    """Return each step's results, starting with the reset's. MEME plays any side not given."""
    observations, infos = env.reset(seed, {"message": message})
    steps = [(observations, {}, {}, {}, infos)]
    while env.agents:
        actions = {
            player: players[player](steps[-1][0][player])
            if player in players
            else env.meme_action(player)
            for player in env.agents
        }
        steps.append(env.step(actions))
    return steps


def total(steps, player):
    return sum(rewards[player] for _, rewards, *_ in steps[1:])


def seen_by_receiver(steps):
    return [[part.get("receiver") for part in step] for step in steps]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("game", GAMES)
def test_pettingzoo_accepts_the_game(game):
    parallel_api_test(parallel_env(game), num_cycles=200)
    parallel_seed_test(lambda: parallel_env(game, noise=0.1), num_cycles=200)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_pettingzoo_accepts_whole_games_of_pong_with_their_guesses(monkeypatch):
    """Random play loses in about a thousand steps, far more than the quick test plays."""
    judge, guesses = Rules.judge, []
    monkeypatch.setattr(Rules, "judge", lambda *given: guesses.append(given) or judge(*given))
    parallel_api_test(parallel_env("CodePong"), num_cycles=30_000)
    assert len(guesses) == 2  # The checker plays two games.


def test_an_episode_by_hand():
    env, moves = parallel_env("CodeGrid", priority=5.0), [DOWN] * 3 + [RIGHT] * 3
    script = iter([*moves, None])
    steps = play(env, 0, 7, sender=lambda _: next(script), receiver=lambda _: 7)
    observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
    seen = [each["receiver"] for each in observations]
    assert [each["state"] for each in seen] == [0, 20, 40, 60, 77, 94, 111, 111]
    assert [each["action"] for each in seen[1:7]] == moves
    assert [each["phase"] for each in seen] == [0, 1, 1, 1, 1, 1, 2, 2]
    for player in env.possible_agents:
        assert all(each[player] in env.observation_space(player) for each in observations)
        assert [each[player] for each in rewards[1:]] == [0, 0, 0, 0, 0, 1, 5]
        assert [each[player] for each in terminated[1:]] == [False] * 6 + [True]
        assert not any(each[player] for each in truncated[1:])
        assert infos[-1][player] == {"guess": [7], "correct": True}


@pytest.mark.parametrize(
    ("game", "options"),
    [
        ("CodeGrid", {"prior": 600, "priority": 3.0, "coupler": "interval"}),
        ("CodeGrid", {"noise": 0.2, "distance": lambda a, b: np.abs(a - b).sum()}),
        ("CodeCart", {"episode_steps": 30, "message_length": 4}),
        ("CodePong", {"episode_steps": 30, "prior": "bytes", "noise": 0.1}),
    ],
)
def test_meme_in_both_seats_plays_the_one_seat_game(game, options):
    two, one = parallel_env(game, **options), gym.make(f"mcg/{game}-v0", **options)
    for seed in (3, None, None):
        steps = play(two, seed)
        observation, _ = one.reset(seed=seed)
        sender, expected = one.get_wrapper_attr("sender")(), 0.0
        for observations, *_ in steps[1:-1]:
            state = observation["state"]
            action = sender.act(state)
            observation, reward, terminated, truncated, info = one.step(action)
            sender.observe(state, executed := info.get("executed_action", action))
            expected += reward
            assert data_equivalence(observation, observations["sender"], exact=True)
            assert observations["receiver"]["action"] == executed
        assert terminated or truncated
        assert total(steps, "sender") == total(steps, "receiver") == expected
        assert steps[-1][4]["receiver"]["guess"].tolist() == info["guess"].tolist()


def test_the_receiver_sees_neither_the_message_nor_the_intended_action():
    env = parallel_env("CodeGrid", noise=1 - 1e-9)
    first, second = (
        play(env, 0, message, sender=lambda _, move=move: move, receiver=lambda _: 0)
        for message, move in [(1, DOWN), (2, RIGHT)]
    )
    assert data_equivalence(seen_by_receiver(first), seen_by_receiver(second), exact=True)
    assert len({each[0]["receiver"]["action"] for each in first}) > 2


def test_the_seats_share_no_array():
    env = parallel_env("CodeCart", prior=4, episode_steps=20)

    def scribble(observation):
        observation["state"][:] = observation["message"][:] = 9
        return env.meme_action("sender")

    honest, scribbled = play(env, 0), play(env, 0, sender=scribble)
    assert data_equivalence(seen_by_receiver(honest), seen_by_receiver(scribbled), exact=True)


def test_a_receiver_learns_to_read_meme_from_reward_alone():
    env, rng = parallel_env("CodeGrid", prior=4), np.random.default_rng(0)
    values, right = collections.defaultdict(lambda: np.full(4, 0.5)), []
    for episode in range(500):
        observations, _ = env.reset(seed=episode)
        history = []
        while observations["receiver"]["phase"] != 2:
            observations, *_ = env.step({"sender": env.meme_action("sender")})
            history.append(observations["receiver"]["action"])
        row = values[tuple(history[:3])]
        guess = (row + rng.random(4) * 1e-6).argmax()
        reward = env.step({"receiver": guess})[1]["receiver"]
        row[guess] += 0.3 * (reward - row[guess])
        right.append(reward)
    assert np.mean(right[:20]) < 0.6 < 0.85 < np.mean(right[-100:])


def test_memes_belief_is_the_posterior():
    env, messages, beliefs = parallel_env("CodeGrid", prior=3, noise=0.3), [], []
    for episode in range(1200):
        observations, _ = env.reset(seed=episode)
        observations, *_ = env.step({"sender": env.meme_action("sender")})
        if observations["receiver"]["action"] == DOWN:
            messages.append(observations["sender"]["message"][0])
            beliefs.append(np.exp([env.meme_belief().log_probability([m]) for m in range(3)]))
    assert np.ptp(beliefs, axis=0).max() == 0
    assert np.bincount(messages) / len(messages) == pytest.approx(beliefs[0], abs=0.06)


def test_asking_meme_changes_nothing():
    env = parallel_env("CodeGrid", prior=500)

    def ask_often(_):
        env.meme_belief()
        env.meme_action("sender")
        return env.meme_action("sender")

    assert data_equivalence(play(env, 1), play(env, 1, sender=ask_often), exact=True)


def test_registered_options_carry_over():
    mcg.register("OwnSeats-v0", "CartPole-v1", prior=5, receiver=lambda *_: [0])
    sizes = {"CodeGrid": 32, "mcg:mcg/CodeGrid-v0": 32, "OwnSeats-v0": 5}
    for game, size in sizes.items():
        assert parallel_env(game).action_space("receiver").nvec.tolist() == [size]
    assert parallel_env("OwnSeats-v0", prior=6).action_space("receiver").nvec.tolist() == [6]


@pytest.mark.parametrize(("game", "options"), [("Pendulum-v1", {}), ("CodePong", {"pixels": True})])
def test_two_learners_need_no_agent(game, options):
    env = parallel_env(game, prior=2, episode_steps=3, **options)
    players = {
        player: lambda _, s=player: env.action_space(s).sample() for player in env.possible_agents
    }
    steps = play(env, 0, **players)
    assert len(steps) == 5
    assert all(step[0]["receiver"] in env.observation_space("receiver") for step in steps)
    with pytest.raises(mcg.McgError, match="needs an agent="):
        env.meme_action("receiver")


def test_the_game_renders_pickles_and_takes_turns():
    env = pickle.loads(pickle.dumps(parallel_env("CodeGrid", render_mode="ansi")))
    turns = parallel_to_aec(env)
    turns.reset(seed=0)
    assert turns.render().startswith("A . . .")
    for player in turns.agent_iter():
        _, _, terminated, _, info = turns.last()
        turns.step(None if terminated else env.meme_action(player))
    assert info["correct"]


def test_bad_moves_are_refused_and_cost_nothing():
    env = parallel_env("CodeGrid", max_steps=1)
    with pytest.raises(mcg.McgError, match="call reset"):
        env.step({"sender": 0})
    env.reset(0, {"message": 3})
    for actions in ({"receiver": 3}, {"sender": -1}, {"sender": 1.5}):
        with pytest.raises(mcg.McgError, match="sender's"):
            env.step(actions)
    env.step({"sender": 0})
    for actions in ({"sender": 0}, {"receiver": 32}, {"receiver": [3, 3]}, {"receiver": 3.0}):
        with pytest.raises(mcg.McgError, match=r"receiver's turn|guess must be"):
            env.step(actions)
    assert env.step({"receiver": 3})[1] == {"sender": 1, "receiver": 1}
    with pytest.raises(mcg.McgError, match="call reset"):
        env.step({"receiver": 3})


def test_an_action_beyond_its_bounds_is_refused():
    env = parallel_env("Pendulum-v1", prior=2)
    env.reset(0)
    assert env.step({"sender": [0.5]})[0]["receiver"]["action"].dtype == np.float32
    with pytest.raises(mcg.McgError, match="must be in Box"):
        env.step({"sender": [2.5]})


def test_misuse_is_named():
    with pytest.raises(mcg.McgError, match="takes no receiver="):
        parallel_env("CodeGrid", receiver=print)
    with pytest.raises(mcg.McgError, match="cannot make"):
        parallel_env("no_such_module:Game-v0")
    env = parallel_env("CodeGrid")
    env.reset(0)
    with pytest.raises(mcg.McgError, match="the agents are"):
        env.meme_action("listener")
    env.step({"sender": DOWN})
    with pytest.raises(mcg.McgError, match="missed step 0"):
        env.meme_action("sender")


def test_without_pettingzoo_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    module = runpy.run_path(_two_players.__file__)
    with pytest.raises(mcg.McgError, match=r"markov-coding-games\[pettingzoo\]"):
        module["parallel_env"]("CodeGrid")


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize("game", GAMES)
def test_a_copy_goes_on_with_memes_players_as_they_were(game, duplicate):
    def results(env, steps):
        for _ in range(steps):
            yield env.step({player: env.meme_action(player) for player in env.agents})
            yield env.meme_belief().draw(None)

    env = parallel_env(game, episode_steps=6, noise=0.1)
    env.reset()
    list(results(env, 3))
    twin = duplicate(env)
    assert data_equivalence(list(results(env, 4)), list(results(twin, 4)), exact=True)
