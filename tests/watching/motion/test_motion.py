"""Watchers that are trained from recordings. The golden one reads the toy robot's pose and knee."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation
from stored import GOLDEN, KEY_FILE
from toy_robot import capture, write_tum

from mcg.watching import UnreadError, Watcher, signal, train_watcher_from_recordings, watch
from mcg.watching.motion import _backend, _fitting, _training
from mcg.watching.motion._features import features_of

WATCHER, WALK, KEY = GOLDEN / "watchers/motion", GOLDEN / "footage/walk.csv", KEY_FILE
MESSAGE = b"\x00golden\xff"
LOG = pd.read_csv(WALK)
PLACE, TURN = ["tx", "ty", "tz"], ["qx", "qy", "qz", "qw"]


def test_the_golden_watcher_reads_the_golden_walk_as_well_as_it_did():
    sighting = watch(WATCHER, WALK, key=KEY)
    assert (sighting.message, sighting.steps) == (MESSAGE, 175)
    assert sighting.bits > 640


def test_the_commands_train_on_one_robot_and_read_another(cli, monkeypatch):
    monkeypatch.setattr(_fitting, "_MAX_ROUNDS", 1)
    options = []
    for seed, (speed, start) in enumerate([(1.02, 3.0), (0.99, -7.0)]):
        played = signal(b"\xff", f"signal-{seed}.csv", dimensions=3, steps=1100, seed=seed)
        write_tum(capture(played, seed, speed=speed, start=start), f"walk-{seed}.tum")
        options += ["--recording", f"walk-{seed}.tum", "--signal", f"signal-{seed}.csv"]
    status, _, errors = cli("train-watcher", *options, "--rate", 50, "-o", "watcher")
    assert status == 0 and "bits a second of held-out steps, so 8 bytes take" in errors
    found = Watcher.load("watcher").backend.config["training"]["recordings"]
    assert [each["offset"] for each in found] == pytest.approx([150, -350], abs=2)
    assert [each["seconds"] for each in found] == pytest.approx([19 / 1.02, 22 / 0.99], abs=0.5)
    assert [each["rate"] for each in found] == pytest.approx([51, 49.5], abs=0.04)
    played = signal(MESSAGE, dimensions=3, steps=250, key=KEY)
    log = write_tum(capture(played, 7, rate=200), Path("other.tum")).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(log)))
    assert cli("watch", "watcher", "-", "--key", KEY)[:2] == (0, MESSAGE)


def test_training_stops_at_the_fourth_round_without_a_gain_and_keeps_the_best(monkeypatch):
    monkeypatch.setattr(_fitting, "_ROUND_UPDATES", 2)
    rng, scored = np.random.default_rng(0), []
    scores = [1.0, 0.5, 2.0, 2.001, 1.9, 1.8, 9.0]  # 2.001 is the best, and too small a gain.

    def score(tensors):
        scored.append(tensors)
        return scores[len(scored) - 1]

    values, played = rng.standard_normal((80, 2, 3, 1), np.float32), rng.standard_normal((80, 2))
    best, best_score = _fitting.fit(values, played, np.ones(80, bool), score, seed=0)
    assert (len(scored), best_score) == (6, 2.001)
    assert best is scored[3] and (best["output.bias"] != scored[5]["output.bias"]).all()


@pytest.mark.slow
def test_held_out_steps_end_the_training_of_a_robot(tmp_path, monkeypatch):
    scores, measure = [], _backend.readable_bits
    monkeypatch.setattr(
        _training, "readable_bits", lambda *args: scores.append(measure(*args)) or scores[-1]
    )
    log, played = tmp_path / "walk.tum", tmp_path / "signal.csv"
    write_tum(capture(signal(b"\xff", played, dimensions=3, steps=1100, seed=0)), log)
    watcher = train_watcher_from_recordings([(log, played)], rate=50)
    assert 4 < len(scores) < _fitting._MAX_ROUNDS
    assert watcher.bits == round(max(scores), 4) > scores[-1]  # By then it has overfitted.
    write_tum(capture(signal(MESSAGE, dimensions=3, steps=250, seed=7), 7), log)
    assert watch(watcher, log).message == MESSAGE


def test_features_do_not_depend_on_the_world_or_the_sign_of_a_quaternion():
    world, times = Rotation.from_rotvec([1, 2, 3]), 50 * LOG.time.to_numpy()
    signs = np.random.default_rng(0).choice([-1, 1], (len(LOG), 1))
    turns = signs * (world * Rotation.from_quat(LOG[TURN].to_numpy())).as_quat()
    moved = np.hstack([world.apply(LOG[PLACE].to_numpy().copy()) + 100, turns])
    expected = features_of(times, LOG[PLACE + TURN].to_numpy(), True)
    np.testing.assert_allclose(features_of(times, moved, True), expected, atol=1e-6)


def test_features_of_a_parabola():
    times = np.sort(np.random.default_rng(0).uniform(0, 60, 3000))
    features = features_of(times - times[0], (times - times[0])[:, None] ** 2, False)
    # From step 30 to 30.5, and on to 31. The trend's Gaussian window has a variance of 16.
    expected = [[30.25, 1, -16], [30.75, 1, -16]]
    np.testing.assert_allclose(features[120, ..., 0], expected, atol=0.03)


def test_numpy_predicts_as_torch_does():
    network = _fitting._Network(6, 8, 2)
    values = np.random.default_rng(0).standard_normal((50, 2, 3, 1), np.float32)
    padded = np.pad(values.reshape(50, -1), ((_backend.BEFORE, _backend.AFTER), (0, 0)))
    expected = network(torch.from_numpy(padded.T)[None])[0].detach().numpy().T
    tensors = {name: each.numpy() for name, each in network.state_dict().items()}
    interleaved = _backend.predict(tensors, values.repeat(4, axis=0))[1::4]
    np.testing.assert_allclose(interleaved.reshape(50, -1), expected, atol=1e-5)


def _other_titles_and_topics(log):
    pose = log.drop(columns="knee").set_axis(["stamp", "x", "y", "z", *TURN], axis=1)
    knee = pd.DataFrame({"stamp": log.time + 1e-4, "knee": log.knee})
    return pd.concat([pose, knee]).sort_values("stamp")[["knee", "qw", *pose.columns[:-1]]]


def _lost_and_late(log):
    log = log.copy()
    log.loc[100:130, PLACE + TURN] = 0
    return log.iloc[np.argsort(log.index + np.random.default_rng(0).uniform(0, 3, len(log)))]


@pytest.mark.parametrize(
    "change",
    [
        _other_titles_and_topics,
        _lost_and_late,
        lambda log: pd.concat([log[:40].assign(time=log.time + 1e6), log]),
    ],
)
def test_untidy_logs(tmp_path, change):
    change(LOG).to_csv(tmp_path / "log.csv")
    assert watch(WATCHER, tmp_path / "log.csv", key=KEY).message == MESSAGE


@pytest.mark.parametrize("rows", [1, 2, 30])
def test_too_little_is_no_crash(tmp_path, rows):
    LOG[:rows].to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(UnreadError, match=r"too little|takes about"):
        watch(WATCHER, tmp_path / "log.csv", key=KEY)


def test_a_recording_is_refused_by_name_though_its_pilots_match(refused):
    """The other message's signal goes round the whole cycle, so a quarter of its rows are right."""
    for seed in range(2):
        played = signal(b"\xff", f"signal-{seed}.csv", dimensions=3, steps=700, seed=seed)
        write_tum(capture(played, seed), f"walk-{seed}.tum")
    signal(b"\xfe", "other.csv", dimensions=3, steps=2**16, seed=0)
    good = "--recording", "walk-0.tum", "--signal", "signal-0.csv", "--rate", 50, "-o", "watcher"
    errors = refused("train-watcher", *good, "--recording", "walk-1.tum", "--signal", "other.csv")
    assert "walk-1.tum does not match its signal other.csv" in errors
    assert "walk-0.tum does not match" not in errors
    assert "record for longer" in refused("train-watcher", *good)
    assert "not within 3% of 40 Hz" in refused("train-watcher", *good, "--rate", 40)
    assert not Path("watcher").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "give a game and --view, or else --recording"),
        (["--recording", WALK], "one --signal for each --recording, not 0 for 1"),
        (["--recording", WALK, "--signal", WALK], "as --rate"),
        (["--recording", WALK, "--signal", WALK, "--rate", 0], "positive number"),
        (["--recording", WALK, "--signal", WALK, "--rate", 50], "not standard normal noise"),
        (["--recording", WALK, "--signal", WALK, "--steps", 5], "takes no --steps"),
        (["CodeCart", "--view", "states", "--rate", 50], "takes no --rate"),
    ],
)
def test_refusals_of_training(refused, options, cause):
    assert cause in refused("train-watcher", *options, "-o", "watcher")


def test_refusals_of_reading(refused):
    assert "in place of the game" in refused("watch", "CodeCart", WALK, "--watcher", WATCHER)
    assert "takes no agent" in refused("watch", WATCHER, WALK, "--agent", "CodeCart")
    assert "the watcher reads 8" in refused("watch", WATCHER, write_tum(LOG, "poses.tum"))
    assert "no broadcast was found" in refused("watch", WATCHER, WALK)
