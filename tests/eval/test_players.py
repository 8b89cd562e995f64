"""Other senders and receivers play MEME's messages and starts, and get rows beside it."""

import json
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TransformObservation
from stable_baselines3 import PPO

import mcg
from mcg.envs import ActuatorNoise, MarkovCodingGame, parallel_env
from mcg.eval import sweep

GAMES = 12


def spell(observation):
    """Spend the first step on the message, and then go down and right."""
    steps, cell = divmod(int(observation["state"]), 16)
    return int(observation["message"][0]) if not steps else 1 if cell < 12 else 2


def first_action(_, actions):
    return [actions[0]]


def episode_seed(number):
    return np.random.SeedSequence([0, number]).generate_state(1).item()


def by_hand(model, game):
    """Return the mean errors and return of a model in a coding game that pays for no guess."""
    totals = np.zeros(2)
    for number in range(GAMES):
        seen, over = game.reset(seed=episode_seed(number))[0], False
        while not over:
            action = model.predict(seen, deterministic=True)[0]
            seen, reward, terminated, truncated, info = game.step(action[()])
            totals[1], over = totals[1] + reward, terminated or truncated
        totals[0] += not info["correct"]
    return pytest.approx(totals / GAMES)


def test_functions_get_a_row_beside_meme():
    meme, own = sweep("CodeGrid", prior=4, senders=[spell], receiver=first_action, games=GAMES)
    assert [(row["sender"], row["receiver"], row["agent"]) for row in (meme, own)] == [
        ("meme", "meme", "CodeGrid"),
        ("spell", "first_action", None),
    ]
    assert (own["error_rate"], own["mean_return"], own["objective"]) == (0, 1, 2)
    assert own["channel_bits"] is own["overflow_rate"] is own["delivered_bits"] is None


def test_senders_that_a_fingerprint_cannot_tell_apart_keep_their_own_rows():
    def sender(settings):
        return lambda observation: spell(observation) if settings.moves else 0

    senders = [sender(SimpleNamespace(moves=moves)) for moves in (True, False)]
    _, *rows = sweep("CodeGrid", prior=4, senders=senders, receiver=first_action, games=GAMES)
    assert [row["mean_return"] for row in rows] == [1, 0]


def test_every_sender_gets_the_same_messages_and_starts(monkeypatch):
    seen, reset = [], MarkovCodingGame.reset

    def noted(game, **options):
        observation, info = reset(game, **options)
        seen.append([*observation["state"], *observation["message"]])
        return observation, info

    monkeypatch.setattr(MarkovCodingGame, "reset", noted)
    options = {"agents": [lambda _: [0.5, 0.5]], "prior": "bytes", "tokens": [2], "games": 3}
    sweep("CartPole-v1", senders=[lambda _: 0], receiver=lambda *_: b"ab", **options)
    assert seen[::2] == seen[1::2]
    assert len(set(map(tuple, seen))) == 3


def test_a_receiver_of_states_is_shown_all_of_them_and_no_action():
    def read(states, actions):
        assert actions is None
        assert (states[0], states[-1] % 16) == (0, 15)
        return {4: 1, 1: 2}.get(states[1] % 16, 0)

    _, own = sweep("CodeGrid", prior=3, senders=[spell], receiver=read, states_only=True, games=9)
    assert own["error_rate"] == 0


def test_a_saved_model_plays_as_it_does_in_the_coding_game(cli, refused):
    game = gym.make("mcg/CodeGrid-v0", prior=4, priority=0)
    model = PPO("MultiInputPolicy", game, seed=0)
    model.save("ppo.zip")
    command = f"eval CodeGrid --sender ppo.zip --trials {GAMES} --json --plot a.png --prior"
    _, row = json.loads(cli(*command.split(), 4, "--measure", "objective")[1])
    assert (row["sender"], row["receiver"], row["coupler"]) == ("ppo.zip", "meme", "arimec")
    assert [row["error_rate"], row["mean_return"]] == by_hand(model, game)
    assert row["error_rate"] > 0.4  # It has learnt nothing.
    assert Path("a.png").exists()
    assert "trained in the coding game" in refused(*command.split(), 5)


def test_a_model_with_continuous_actions_needs_no_agent():
    def make():
        return gym.make("Pendulum-v1", max_episode_steps=5)

    def sign(_, actions):
        return [int(actions[0][0] > 0)]

    game = MarkovCodingGame(make(), prior=2, priority=0, receiver=sign)
    model = PPO("MultiInputPolicy", game, seed=0)
    [row] = sweep(make, prior=2, senders=[model], receiver=sign, games=GAMES)
    assert [row["error_rate"], row["mean_return"]] == by_hand(model, game)


def test_a_model_receives_as_in_the_two_player_game():
    game = parallel_env("CodeGrid", prior=4)
    stand_in = TransformObservation(
        gym.make("mcg/Grid-v0"), None, game.observation_space("receiver")
    )
    stand_in.action_space = game.action_space("receiver")
    model, errors = PPO("MultiInputPolicy", stand_in, seed=0), 0
    for number in range(GAMES):
        seen = game.reset(episode_seed(number))[0]
        while seen["receiver"]["phase"] != 2:
            seen = game.step({"sender": spell(seen["sender"])})[0]
        guess = model.predict(seen["receiver"], deterministic=True)[0]
        errors += not game.step({"receiver": guess})[4]["receiver"]["correct"]
    _, row = sweep("CodeGrid", prior=4, senders=[spell], receiver=model, games=GAMES)
    assert row["error_rate"] == errors / GAMES
    with pytest.raises(mcg.McgError, match="trained in the coding game"):
        sweep("CodeGrid", prior=4, senders=[spell], receiver=model, states_only=True)


@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        ("CodeGrid", {"senders": [lambda _: 7]}, "must give one of Discrete"),
        ("CodeGrid", {"senders": [spell], "receiver": lambda *_: [0, 1]}, "must give 1 integers"),
        ("CodeGrid", {"senders": [first_action]}, "sender must take one observation"),
        ("CodeGrid", {"senders": [spell], "receiver": spell}, "observations and the actions"),
        ("CodeGrid", {"receiver": first_action}, "no effect"),
        ("mcg/Grid-v0", {"senders": [spell]}, "needs --receiver"),
    ],
)
def test_refusals(game, options, cause):
    with pytest.raises(mcg.McgError, match=cause):
        sweep(game, prior=4, **options)


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_workers_give_the_same_rows(on_dask):
    from distributed import LocalCluster

    model = PPO("MultiInputPolicy", gym.make("mcg/CodeGrid-v0", prior=4), seed=0)
    senders = [model, "learned", lambda seen: 1 + int(seen["message"][0]) % 2]
    options = {"prior": 4, "senders": senders, "games": GAMES}
    expected = sweep("CodeGrid", **options)
    if not on_dask:
        assert sweep("CodeGrid", **options, jobs=2) == expected
        return
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **loopback) as cluster:
        assert sweep("CodeGrid", **options, scheduler=cluster.scheduler_address) == expected


@pytest.mark.slow
def test_the_manuals_comparison(cli):
    page = (Path(__file__).parents[2] / "docs/evaluation.md").read_text("utf-8")
    training, command = re.findall(r"```\w+\n(.*?)```", page.split("## Your own")[1], re.DOTALL)[:2]
    exec(training.replace("40_000", "1024"), {})
    status, table, _ = cli(*shlex.split(command)[1:])
    senders = [line.split()[0] for line in table.decode().splitlines()[1:]]
    assert (status, senders) == (0, ["meme", "meme", "ppo.zip", "ppo.zip", "learned"])


def test_a_games_own_noise_must_be_stated():
    def game():
        return ActuatorNoise(gym.make("mcg/Grid-v0"), 0.5)

    options = {"agents": ["CodeGrid"], "prior": 16, "games": GAMES}
    with pytest.raises(mcg.McgError, match="give the game its noise"):
        sweep(game, **options)
    [own], [added] = (sweep(each, noise=[0.5], **options) for each in (game, "CodeGrid"))
    assert own["channel_bits"] == added["channel_bits"]


@pytest.mark.filterwarnings("ignore::UserWarning:gymnasium")
@pytest.mark.parametrize("reward", [np.nan, -np.inf])
def test_a_reward_that_is_not_finite_is_refused(reward):
    def game():
        return gym.wrappers.TransformReward(gym.make("mcg/Grid-v0"), lambda _: reward)

    with pytest.raises(mcg.McgError, match=f"trial 0, step 0: .* reward is {reward}"):
        sweep(game, agents=["CodeGrid"], prior=4, games=2)
