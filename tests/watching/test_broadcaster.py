import gymnasium as gym
import numpy as np
import pytest
from stored import KEY_FILE

import mcg
from mcg.codes.spinal import Nonce
from mcg.watching import _packet, _playing

KEY = KEY_FILE


def test_your_own_loop_plays_as_broadcast_does_and_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(_packet, "draw_nonce", lambda: Nonce(100, b"ab"))
    monkeypatch.setattr(_playing, "drawn_seed", lambda _: 3)
    game, env = mcg.load("CodeCart"), gym.make("CartPole-v1")
    broadcaster, rows = game.broadcaster(b"\x00id\xff", key=KEY), [env.reset(seed=3)[0]]
    while broadcaster.steps < 499:
        rows.append(env.step(broadcaster.act(rows[-1]))[0])
    game.broadcast(b"\x00id\xff", tmp_path / "whole.csv", key=KEY, seed=3, read_back=False)
    assert (np.loadtxt(tmp_path / "whole.csv", np.float32, delimiter=",", skiprows=1) == rows).all()
    np.savetxt(tmp_path / "own.csv", rows)
    assert game.watch(tmp_path / "own.csv", key=KEY).message == b"\x00id\xff"


def test_it_predicts_as_a_model_does_and_leaves_the_environment_alone():
    env = gym.make("CartPole-v1")
    game = mcg.load(env, agent="CodeCart")
    observation, _ = env.reset(seed=5)
    one, other = game.broadcaster(b"\xff", seed=0), game.broadcaster(b"\xff", seed=0)
    for _ in range(20):
        assert other.predict(observation[None])[0].tolist() == [one.act(observation)]
    assert (np.float32(env.unwrapped.state) == observation).all()
    with pytest.raises(mcg.McgError, match="one environment at a time"):
        one.predict(np.zeros((2, 4)))


def test_a_game_with_actuator_noise_is_refused():
    with pytest.raises(mcg.McgError, match="actuator noise"):
        mcg.load("CodeCart", noise=0.1).broadcaster("Hello.")


def test_a_seed_is_refused_with_a_key():
    with pytest.raises(mcg.McgError, match="seed has no effect with a key"):
        mcg.load("CodeCart").broadcaster("Hello.", key=KEY, seed=0)
