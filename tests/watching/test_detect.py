import io
import sys
from pathlib import Path

import pytest
from stored import GOLDEN, KEY_FILE

from mcg import McgError
from mcg.watching import UnreadError, detect, watch

FOOTAGE, KEY = GOLDEN / "footage", KEY_FILE
WATCHER, WALK = GOLDEN / "watchers/motion", GOLDEN / "footage/walk.csv"
MESSAGE = b"\x00golden\xff"


def test_a_log_that_is_too_short_to_read(tmp_path):
    lines = (FOOTAGE / "CodeCart.csv").read_text().splitlines(keepends=True)
    (tmp_path / "short.csv").write_text("".join(lines[200:320]))
    assert detect("CodeCart", tmp_path / "short.csv", MESSAGE).p_value < 1e-6
    with pytest.raises(UnreadError):
        watch("CodeCart", tmp_path / "short.csv")


def test_video_and_text_that_is_given_as_bytes():
    assert detect("CodeCart", FOOTAGE / "CodeCart.mp4", b"noon")


def test_the_folder_of_a_simulated_watcher_needs_no_game():
    assert detect(GOLDEN / "watchers/features", FOOTAGE / "CodeGrid.csv", MESSAGE)


@pytest.mark.parametrize(("message", "is_there"), [(MESSAGE, True), (b"\x00golden\xfe", False)])
def test_a_walk_with_a_nonce(message, is_there):
    assert detect(WATCHER, FOOTAGE / "walk.nonce.csv", message, key=KEY).detected == is_there


@pytest.mark.parametrize(("message", "key"), [(b"\x00golden\xfe", KEY), (MESSAGE, None)])
def test_another_message_or_key(message, key):
    found = detect(WATCHER, WALK, message, key=key, level=0.01)
    assert not found and found.p_value > 0.01


def test_the_command_prints_a_bound_and_succeeds_only_within_the_level(cli, refused, monkeypatch):
    Path("id").write_bytes(MESSAGE)
    bound = detect(WATCHER, WALK, MESSAGE, key=KEY).p_value
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(WALK.read_bytes())))
    status, output, said = cli("detect", WATCHER, "-", "--file", "id", "--key", KEY)
    assert "was detected" in said
    assert status == 0 and bound <= float(output) < 1.011 * bound
    strict = cli("detect", WATCHER, WALK, "--file", "id", "--key", KEY, "--level", bound / 2)
    assert strict[:2] == (1, output) and "not detected" in strict[2]
    assert "log is on standard input" in refused("detect", WATCHER, "-")
    assert "standard input holds no rows" in refused("detect", WATCHER, "-", "--file", "id")


@pytest.mark.parametrize("level", [0, 1, float("nan")])
def test_a_level_out_of_range(level):
    with pytest.raises(McgError, match="between 0 and 1"):
        detect(WATCHER, WALK, MESSAGE, level=level)
