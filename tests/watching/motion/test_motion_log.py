import numpy as np
import pose_exports as exports
import pytest

from mcg import McgError
from mcg.watching._backend import Source
from mcg.watching.motion._log import MotionLog

ROWS = [[step / 100, step, 0, 0, 0, 0, 0, 1] for step in range(5)]


def test_a_plain_table_with_two_poses_needs_a_choice(tmp_path):
    parts = [f"position.{axis}" for axis in "xyz"] + [f"orientation.{axis}" for axis in "xyzw"]
    header = ["%time", *(f"field.pose{body}.{part}" for body in (0, 1) for part in parts)]
    rows = [header, *([10**18 + step * 10**7, *row[1:] * 2] for step, row in enumerate(ROWS))]
    path = tmp_path / "two.csv"
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    with pytest.raises(McgError, match="2 bodies; choose with --body"):
        MotionLog(Source(path))
    assert set(MotionLog(Source(path, columns=header[1:])).column_names) == set(header[1:])
    assert set(MotionLog(Source(path), header[1:]).column_names) == set(header[1:])
    assert len(MotionLog(Source(path, body="pose1")).column_names) == 7


@pytest.mark.parametrize("write", [exports.motive, exports.nexus])
def test_other_exports_of_two_bodies_need_a_choice(write, tmp_path):
    (path := tmp_path / "take.csv").write_text(write(np.array(ROWS)))
    with pytest.raises(McgError, match="2 bodies; choose with --body"):
        MotionLog(Source(path))


def test_a_pose_under_unknown_names_is_not_guessed_at(tmp_path):
    """The scalar part of q0 to q3 may come first or last."""
    rows = [["time", "x", "y", "z", "q0", "q1", "q2", "q3"], *ROWS]
    (path := tmp_path / "a.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in rows))
    pose = ["tx", "ty", "tz", "qx", "qy", "qz", "qw"]
    with pytest.raises(McgError, match="not named as a pose"):
        MotionLog(Source(path), pose, True)
    chosen = MotionLog(Source(path, columns=["x", "y", "z", "q1", "q2", "q3", "q0"]), pose, True)
    assert chosen.column_names[-1] == "q0"
