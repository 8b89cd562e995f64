"""Whatever is sent comes back byte for byte, and the game is still won."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import av
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import mcg
from mcg import McgError
from mcg.priors.models._checkpoint import load_checkpoint

COUPLERS = ["arimec", "arimec-exact", "fimec", "interval", "midpoint", "fimec-shuffled"]
SENTENCES = (Path(__file__).parents[2] / "eval" / "data" / "everyday.txt").read_bytes()
SENTENCE = "Meet me at noon."
AWKWARD = [
    "",
    b"",
    " ",
    "\0\0\0",
    "  two  spaces , then CRLF\r\n\t",
    "I will see you at the house tomorrow 😀 with Zoe\u0308 and the others.",
    "日本語 и русский",
    "the end <|endoftext|> is not the end",
    "a lone \ud800 surrogate",
    b"plain English, sent as bytes",
    "Latin-1: the café is open in the morning".encode("latin-1"),
    "UTF-16".encode("utf-16"),
    bytes(range(256)),
]


def bits_used(game, message):
    steps = []
    game.send(message, seed=0, on_step=steps.append)
    return next(step.bits for step in steps if step.delivered)


@pytest.mark.parametrize("coupler", COUPLERS)
def test_awkward_messages(coupler):
    game = mcg.load("CodeCart", coupler=coupler)
    for seed, message in enumerate(AWKWARD):
        trajectory = game.send(message, seed=seed)
        assert mcg.receive(trajectory) == mcg.Guess(message, 1.0, True)
        assert set(trajectory.returns) == {500}


@given(
    st.text(max_size=30) | st.binary(max_size=30),
    st.sampled_from(COUPLERS),
    st.sampled_from(["english", "bytes"]),
    st.integers(0, 2**63 - 1),
)
def test_any_message_round_trips(message, coupler, prior, seed):
    trajectory = mcg.load("CodeGrid", coupler=coupler, prior=prior).send(message, seed=seed)
    assert mcg.receive(trajectory).message == message


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
@pytest.mark.parametrize("tokens", [126, 127, 128, 270, pytest.param(400, marks=pytest.mark.slow)])
def test_text_around_the_models_context_continues_over_episodes(coupler, tokens):
    vocabulary = load_checkpoint("english").vocabulary
    message = vocabulary.decode(vocabulary.encode(SENTENCES.replace(b"\n", b" "))[:tokens])
    trajectory = mcg.load("CodeCart", coupler=coupler).send(message, seed=0)
    assert mcg.receive(trajectory).message == message
    assert len(trajectory.returns) > 1


def test_the_prior_pays_for_english_and_costs_little_on_noise():
    game = mcg.load("CodeCart", coupler="interval")
    text = "I think that we should go home before it gets dark, and tell them what we have seen."
    assert bits_used(game, text) < 2.1 * len(text) + 50
    assert bits_used(game, np.random.default_rng(0).bytes(500)) < 8 * 500 + 80


@pytest.mark.parametrize("message", [bytes(200), b"\xff" * 200, "zqxj~|^" * 20])
def test_the_interval_coupler_keeps_the_pole_up_on_extreme_messages(message):
    game = mcg.load("CodeCart", coupler="interval", prior="bytes")
    assert set(game.send(message, seed=0).returns) == {500}


def test_a_seed_repeats_a_send_and_the_header_ignores_the_message():
    game = mcg.load("CodeCart")
    first, again, other = (game.send(text, seed=3) for text in (SENTENCE, SENTENCE, bytes(99)))
    assert np.array_equal(first.actions, again.actions)
    assert first.header == other.header


@pytest.mark.parametrize("coupler", ["arimec", "fimec"])
def test_messages_survive_actuator_noise(coupler):
    game = mcg.load("CodeCart", coupler=coupler, noise=0.05)
    for seed in range(5):
        assert mcg.receive(game.send(SENTENCE, seed=seed)).message == SENTENCE


def test_numpy_scalars_are_numbers():
    prior = mcg.priors.LanguageModel(top_k=np.int64(20), temperature=np.float32(1))
    game = mcg.load("CodeCart", prior=prior, noise=np.float32(0.01))
    assert mcg.receive(game.send("Hello", seed=np.int64(1))).message == "Hello"
    (row,) = mcg.eval.sweep(
        "CodeGrid", tokens=np.int64(1), games=2, couplers="fimec", seed=np.int64(1)
    )
    assert (row["tokens"], row["coupler"]) == (1, "fimec")


@pytest.mark.parametrize(
    ("masses", "cause"),
    [([np.nan, 0.5], "NaN"), ([1, 0], "no entropy"), ([1, 1e-12], "no entropy")],
)
def test_a_useless_policy_is_named(masses, cause):
    with pytest.raises(McgError, match=cause):
        mcg.load("CartPole-v1", agent=lambda _: masses, coupler="interval").send(SENTENCE, seed=0)


def test_a_message_over_the_limit_or_of_another_type_is_refused():
    game = mcg.load("CodeCart")
    with pytest.raises(McgError, match="over the limit of 1,048,576 bytes"):
        game.send(bytes(2**20 + 1))
    with pytest.raises(TypeError, match="str or bytes"):
        game.send(7)


def test_dict_and_tuple_observations_are_stored_without_pickles(tmp_path):
    def policy(observation):
        lean = observation["cart"][1][0]
        return [0.4, 0.6] if lean > 0 else [0.6, 0.4]

    env = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1"), lambda state: {"cart": (state[:2], state[2:]), "lives": 1}, None
    )
    mcg.load(env, agent=policy).send(SENTENCE, seed=0).save(tmp_path / "run")
    assert mcg.receive(mcg.Trajectory.load(tmp_path / "run"), agent=policy).message == SENTENCE


@pytest.mark.parametrize(
    ("algorithm", "game", "temperature"),
    [
        ("PPO", "Acrobot-v1", None),
        ("A2C", "CartPole-v1", None),
        ("DQN", "CartPole-v1", 0.5),
        ("SAC", "Pendulum-v1", None),
    ],
)
def test_stable_baselines3_models_are_channels(algorithm, game, temperature, tmp_path):
    import stable_baselines3

    model = getattr(stable_baselines3, algorithm)("MlpPolicy", game, seed=0)
    path = tmp_path / "model.zip"
    model.save(path)
    trajectory = mcg.load(game, agent=path, temperature=temperature).send(SENTENCE, seed=0)
    assert mcg.receive(trajectory, agent=model, temperature=temperature).message == SENTENCE
    trajectory.header["agent"]["name"] = str(path)
    with pytest.raises(McgError, match="loaded only if you name it"):
        mcg.receive(trajectory, temperature=temperature)


def test_threads_take_turns_with_one_environment():
    env, messages = gym.make("CartPole-v1"), [bytes([byte]) * 20 for byte in range(4)]
    games = [mcg.load(env, agent="CodeCart", prior="bytes") for _ in range(2)]
    alone = [games[0].send(message, seed=1) for message in messages]
    with ThreadPoolExecutor(4) as pool:
        runs = pool.map(lambda game, message: game.send(message, seed=1), games * 2, messages)
    for run, expected in zip(runs, alone, strict=True):
        assert np.array_equal(run.observations, expected.observations)


@pytest.mark.parametrize("rate", [None, 0])
def test_a_video_needs_no_frame_rate(rate, tmp_path):
    env = gym.make("mcg/Grid-v0", render_mode="rgb_array").unwrapped
    env.metadata = {**env.metadata, "render_fps": rate}
    mcg.load(env, agent="CodeGrid").send("", seed=0, video=tmp_path / "game.gif")
    assert Image.open(tmp_path / "game.gif").n_frames > 1


def test_an_mp4_has_a_frame_for_each_step_at_the_games_rate(tmp_path):
    trajectory = mcg.load("CodeGrid").send("", seed=0, video=tmp_path / "game.mp4")
    with av.open(tmp_path / "game.mp4") as video:
        assert (video.streams[0].frames, video.streams[0].average_rate) == (len(trajectory), 2)


def test_a_loaded_game_broadcasts_and_watches(tmp_path):
    game, path = mcg.load("CodeCart"), tmp_path / "log.csv"
    assert game.broadcast(b"Hi", path, seed=0).readable
    assert game.watch(path).message == mcg.watch("CodeCart", path).message == b"Hi"
    with pytest.raises(McgError, match="for the agent CodeCart-cool"):
        mcg.load("CodeCart", agent="CodeCart-cool").watch(path)
    with pytest.raises(McgError, match="actuator noise"):
        mcg.load("CodeCart", noise=0.1).broadcast(b"Hi", path)
