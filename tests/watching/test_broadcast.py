import math
import re
from itertools import islice
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from stored import KEY_FILE

import mcg
from mcg.codes.spinal import MessageBlock
from mcg.envs import GameSetup
from mcg.priors import LanguageModel
from mcg.watching import _sending, broadcast, watch
from mcg.watching._packet import Packet, pack, unpack
from mcg.watching._playing import play_variates
from mcg.watching.footage import write_log

SENTENCE = (
    "I will be home late tonight, so please do not wait for me. There is some soup in the kitchen, "
    "and the key is under the mat by the back door. Call your mother when you have a moment, and "
    "give her my love"
)[:200]
POLICY = np.array([0.1, 0.0, 0.6, 0.3])


class Echo(gym.Env):
    """Shows the last action, and whether the step is odd."""

    action_space = gym.spaces.Discrete(4)
    observation_space = gym.spaces.Dict(last=action_space, odd=gym.spaces.MultiBinary(1))

    def __init__(self, length=50):
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return {"last": 0, "odd": np.array([False])}, {}

    def step(self, action):
        self.steps += 1
        seen = {"last": action, "odd": np.array([self.steps % 2 == 1])}
        return seen, 1.0, self.steps == self.length, False, {}


@pytest.mark.filterwarnings("ignore:.*may be too short")
def test_actions_follow_the_policy_for_zeros_without_a_key(tmp_path):
    """Along one game, and at the same step of many: any pair of actions has the policy's odds."""
    agent = mcg.load_agent(lambda _: POLICY)
    masses = agent.probabilities(None)
    allowed = np.outer(masses, masses).ravel()

    def follows(pairs):
        counts = np.bincount(pairs @ [4, 1], minlength=16)
        assert not counts[allowed == 0].any()
        return stats.chisquare(counts[allowed > 0], allowed[allowed > 0] * len(pairs)).pvalue > 1e-3

    broadcast(Echo(4001), bytes(8), tmp_path / "a.csv", agent=agent, episodes=1, seed=0)
    actions = np.loadtxt(tmp_path / "a.csv", int, delimiter=",", skiprows=2)[:, 0]
    assert follows(actions.reshape(-1, 2))
    setup, block, openings = GameSetup(Echo(), agent), MessageBlock(0, bytes(8)), []
    for seed in range(100):
        steps = play_variates(setup, "states", Packet(block, b"", None).variates(1, seed), seed)
        openings.append([step.seen[0] for step in islice(steps, 1, 3)])
    assert follows(np.array(openings))


def test_a_log_holds_the_observations_and_nothing_else(cli):
    status, output, errors = cli("broadcast", "CodeCart", "Hello.", "-o", "a.csv", "--seed", 3)
    assert (status, output) == (0, b"")
    assert "1 episode, 500 steps, return 500. The message reads back" in errors
    header, first, *rest = Path("a.csv").read_text().splitlines()
    assert header == "observation_0,observation_1,observation_2,observation_3"
    assert (np.float32(first.split(",")) == gym.make("CartPole-v1").reset(seed=3)[0]).all()
    assert len(rest) == 499
    cli("broadcast", "CodeCart", "Hello.", "-o", "b.csv", "--seed", 3)
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


def test_a_sentence_crosses_episodes_at_the_cost_of_the_prior(tmp_path):
    played = broadcast("CodeCart", SENTENCE, tmp_path / "a.csv", seed=0)
    assert played.returns == [500.0] * len(played.returns) != [500.0]
    assert watch("CodeCart", tmp_path / "a.csv").message == SENTENCE
    predictor = LanguageModel().predictor
    place, bits = predictor.start, 0.0
    for token in predictor.vocabulary.encode(SENTENCE.encode()):
        bits -= math.log2(predictor.probabilities(place)[token])
        place = predictor.extend(place, token)
    assert played.packet_bytes == pytest.approx(bits / 8, abs=2)


@pytest.mark.parametrize(
    "message", ["", b"", "a", b"Plain bytes.", "Zoë \ud800 ☃", bytes(300), bytes(range(256)) * 4]
)
def test_a_packet_keeps_the_message_and_its_type_and_is_never_longer(message):
    block = pack(message)
    assert unpack(block) == message
    size = len(message.encode(errors="surrogatepass") if isinstance(message, str) else message)
    assert len(block.data) <= size


def test_a_later_format_is_refused_by_name():
    with pytest.raises(mcg.McgError, match="newer format"):
        unpack(MessageBlock(3, b"\x02"))


def test_too_few_episodes_are_said_to_be(cli, refused):
    Path("message").write_bytes(np.random.default_rng(0).bytes(150))
    arguments = "broadcast", "CodeCart", "--file", "message", "-o", "a.csv", "--seed", 0
    status, _, errors = cli(*arguments, "--episodes", 2)
    assert status == 0
    assert "a.csv is too short to read: it has 1,000 steps" in errors
    cause = refused("watch", "CodeCart", "a.csv")
    assert re.search(r"found in 1,000 rows.* about 1,[3-7]00 rows more .it holds 150 bytes", cause)
    assert "may be too short" in cli(*arguments, "--episodes", 1, "--agent", "CodeCart-cool")[2]


def test_play_goes_on_until_the_message_reads_back(tmp_path, monkeypatch):
    monkeypatch.setattr(Packet, "bits_needed", 300)
    message = np.random.default_rng(0).bytes(50)
    played = broadcast("CodeCart", message, tmp_path / "a.csv", seed=0)
    assert played.needed_steps < 500 < played.steps
    assert watch("CodeCart", tmp_path / "a.csv").message == message


def test_noisy_footage_is_said_to_need_more_steps(tmp_path, monkeypatch):
    def write_half(rows, path):
        write_log((row if step % 40 < 20 else [np.nan] * 4 for step, row in enumerate(rows)), path)

    plain = broadcast("CodeCart", "Hello.", tmp_path / "a.csv", seed=0)
    monkeypatch.setattr(_sending, "write_log", write_half)
    noisy = broadcast("CodeCart", "Hello.", tmp_path / "a.csv", seed=0)
    assert noisy.needed_steps > 1.3 * plain.needed_steps


def test_a_watcher_that_is_trained_on_the_spot_is_handed_over_or_asked_for(cli, monkeypatch):
    monkeypatch.setitem(_sending._QUICK_TRAINING_STEPS, "states", 2000)
    played = broadcast(Echo(), b"hi", "a.csv", agent=lambda _: POLICY, seed=0)
    assert watch(Echo(), "a.csv", watcher=played.new_watcher).message == b"hi"
    assert "a reader needs one" in cli("broadcast", "CodeGrid", "", "-o", "a.csv", "--seed", 0)[2]
    assert "a reader needs" not in cli("broadcast", "CodeCart", "", "-o", "a.csv", "--seed", 0)[2]


def test_video_that_nothing_can_track_needs_a_length(refused):
    assert "--episodes" in refused("broadcast", "CodeGrid", "hi", "-o", "a.mp4")


def test_nothing_is_written_that_can_never_be_read(tmp_path, monkeypatch):
    """The bundled watcher takes this for the CartPole that it knows."""
    monkeypatch.setattr(_sending, "_RETRY_GROWTH", 8)
    game = gym.wrappers.TransformObservation(gym.make("CartPole-v1"), np.zeros_like, None)
    with pytest.raises(mcg.McgError, match=r"finds no broadcast in its .*; train a watcher"):
        broadcast(game, b"", tmp_path / "a.csv", agent="CodeCart", seed=0)
    assert list(tmp_path.iterdir()) == []
    with pytest.warns(UserWarning, match="a.csv cannot be read"):
        played = broadcast(game, b"", tmp_path / "a.csv", agent="CodeCart", episodes=30, seed=0)
    assert played.readable is False


def test_a_games_own_error_is_not_blamed_on_the_output(tmp_path):
    game = gym.wrappers.TransformReward(Echo(), lambda _: (tmp_path / "level.map").read_text())
    with pytest.raises(FileNotFoundError, match=r"level\.map"):
        broadcast(game, b"", tmp_path / "a.csv", agent=lambda _: POLICY, episodes=1)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize(("writer", "name"), [("write_log", "a.csv"), ("write_video", "a.mp4")])
def test_a_full_disk_under_the_trial_recording_is_named(cli, monkeypatch, writer, name):
    write = getattr(_sending, writer)

    def write_in_vain(seen, _, *rate, **options):
        write(islice(seen, 20), "/dev/full", *rate, **options)

    monkeypatch.setattr(_sending, writer, write_in_vain)
    status, _, errors = cli("broadcast", "CodeCart", "hi", "-o", name, "--seed", 0)
    assert status == 1
    assert "out of disk space" in errors.splitlines()[-1]  # PyAV may say its own piece first.
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("hi -o a.gif", "must end in .mp4"),
        ("hi -o a.csv --episodes 0", "episodes must be at least 1"),
        ("hi -o a.csv --seed -1", "seed must be at least 0"),
        ("hi -o a.csv --crf 18", "a crf is for video"),
        ("hi -o a.mp4 --crf 52", "crf must be"),
        ("hi -o a.csv --agent-temperature 1", "temperature applies only to"),
        ("hi -o a.csv --agent CodeCart-cool --watcher CodeCart-states", "not CodeCart-cool"),
        ("hi -o a.csv --key long", "over the limit"),
        ("--file long -o a.csv", "use `mcg send`"),
    ],
)
def test_refusals(refused, arguments, cause):
    Path("long").write_bytes(np.random.default_rng(0).bytes(20_000))
    assert cause in refused("broadcast", "CodeCart", *arguments.split())
    assert [path.name for path in Path().iterdir()] == ["long"]


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.csv", {"crf": 18}, "a crf is for video"),
        ("a.csv", {"tracker": len, "read_back": False}, "a tracker is for video"),
        ("a.mp4", {"tracker": len, "read_back": False}, "read_back is off"),
        ("a.mp4", {"tracker": len, "agent": "CodeCart-cool", "episodes": 1}, "no watcher"),
    ],
)
def test_an_option_without_an_effect_is_refused(tmp_path, name, options, cause):
    with pytest.raises(mcg.McgError, match=cause):
        broadcast("CodeCart", "hi", tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == []


def test_one_key_message_and_seed_give_unrelated_actions(tmp_path):
    """Independent actions agree with probability 0.46, and here at no shift by much more."""
    options = {"agent": lambda _: POLICY, "key": KEY_FILE, "episodes": 1, "seed": 0}
    spectra = []
    for _ in range(2):
        with pytest.warns(UserWarning, match="may be too short"):
            broadcast(Echo(2001), b"same", tmp_path / "a.csv", **options)
        actions = np.loadtxt(tmp_path / "a.csv", int, delimiter=",", skiprows=2)[:, 0]
        spectra.append(np.fft.rfft(np.eye(4)[actions], axis=0))
    assert np.fft.irfft((spectra[0] * spectra[1].conj()).sum(axis=1)).max() / 2000 < 0.55
