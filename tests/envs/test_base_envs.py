import itertools
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import mcg.envs  # noqa: F401
from mcg._utils.errors import McgError


@pytest.mark.parametrize("name", ["mcg/Grid-v0", "mcg/Pong-v0"])
def test_passes_gymnasiums_checks(name):
    check_env(gym.make(name).unwrapped, skip_render_check=True)


def test_grid_has_752_winning_sequences():
    env = gym.make("mcg/Grid-v0").unwrapped
    wins = set()
    for actions in itertools.product(range(4), repeat=8):
        env.reset()
        for step, action in enumerate(actions):
            _, reward, ended, _, _ = env.step(action)
            if reward:
                wins.add(actions[: step + 1])
            if ended:
                break
        assert ended
    assert len(wins) == 752


def test_grid_counts_a_move_into_a_wall_and_draws_itself():
    text, picture = (gym.make("mcg/Grid-v0", render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, picture):
        env.reset()
        assert env.step(0)[0] == 16
        env.step(2)
    assert text.render() == ". A . .\n. . . .\n. . . .\n. . . G\n"
    frame = picture.render()
    assert (frame.shape, frame.dtype) == ((256, 256, 3), np.uint8)
    assert len({tuple(frame[y, x]) for y, x in [(32, 32), (32, 96), (224, 224)]}) == 3


def test_pong_plays_as_the_stock_game_does():
    ours = gym.make("mcg/Pong-v0", render_mode="rgb_array")
    pixels = gym.make("mcg/Pong-v0", pixels=True)
    stock = gym.make("ale_py:ALE/Pong-v5", repeat_action_probability=0.0)
    for env in (ours, pixels, stock):
        env.reset(seed=0)
    rewards = []
    for action in np.random.default_rng(0).integers(6, size=150):
        screen, reward, *_ = stock.step(action)
        assert ours.step(action)[1] == reward
        assert np.array_equal(pixels.step(action)[0], screen)
        rewards.append(reward)
    assert any(rewards)
    assert np.array_equal(ours.render(), screen)


def test_pong_foresees_where_the_ball_arrives():
    env = gym.make("mcg/Pong-v0")
    env.reset(seed=0)
    features = np.array([env.step(0)[0] for _ in range(63)])
    x, y, coming, foreseen = features[:, [0, 1, 14, 16]].T
    arrival = np.argmax(x * 64 + 126 >= 186)
    flight = foreseen[:arrival][coming[:arrival] == 1]
    assert len(flight) > 20
    assert np.abs(flight - y[arrival]).max() * 64 < 12  # The paddle is 16 high.


def test_pong_replays_from_a_snapshot():
    env = gym.make("mcg/Pong-v0").unwrapped
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(6, size=40)
    for action in actions:
        env.step(action)
    state = env.clone_state()
    first = [env.step(action)[0] for action in actions]
    env.restore_state(state)
    assert np.array_equal(first, [env.step(action)[0] for action in actions])


def test_sticky_actions_make_seeds_matter():
    def paddle(sticky_actions, seed):
        env = gym.make("mcg/Pong-v0", sticky_actions=sticky_actions)
        env.reset(seed=seed)
        return [env.step(2 + step % 2)[0][2] for step in range(30)]

    assert paddle(0.0, seed=0) == paddle(0.0, seed=1)
    assert paddle(0.25, seed=0) != paddle(0.25, seed=1)
    with pytest.raises(McgError, match="probability"):
        paddle(2.0, seed=0)


def test_pong_starts_silently():
    code = "import gymnasium, mcg.envs; gymnasium.make('mcg/Pong-v0').reset(seed=0)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert result.stdout + result.stderr == b""


@pytest.mark.parametrize("name", ["ALE/Breakout-v5", "game.toml"])
def test_atari_ids_need_no_import(name, tmp_path):
    (tmp_path / "game.toml").write_text('environment = "BreakoutNoFrameskip-v4"')
    code = f"import mcg; assert mcg.envs.find_game({name!r}).make_env().action_space.n == 4"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", ["Pong", "Grid", "CodePong", "CodeCart"])
def test_frames_can_be_collected(name):
    env = gym.make(f"mcg/{name}-v0", render_mode="rgb_array_list")
    env.reset(seed=0)
    env.step(0)
    assert [frame.ndim for frame in env.render()] == [3, 3]
