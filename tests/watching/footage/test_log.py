"""Logs as robots and data tools write them."""

import csv

import numpy as np
import pandas as pd
import pytest

from mcg import McgError
from mcg.watching.footage import POSE_COLUMNS, Log, metres_per_unit, pose_first

VALUES = np.random.default_rng(0).standard_normal((40, 9)).round(4)
TIMES = np.arange(40) / 100
FRAME = pd.DataFrame(VALUES[:, :2], columns=["x", "v"])
START = pd.Timestamp("2026-03-01 23:59:59.9")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def read(path, *arguments, rate=50):
    times, rows = zip(*Log(path, *arguments).in_steps(rate), strict=True)
    return np.array(times), np.array(rows)


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("time", TIMES),
        ("t [ms]", 1000 * TIMES + 77),
        ("time", [f"{time} ms" for time in range(0, 400, 10)]),
        ("time", [f"{time:,}" for time in range(900, 1300, 10)]),
        ("time", [f"{time:,}".replace(",", ".") for time in range(999_900, 1_000_300, 10)]),
        ("timestamp_us", 1e6 * TIMES),
        ("%time", 1_700_000_000 * 10**9 + np.arange(40) * 10**7),
        ("when", START + pd.to_timedelta(TIMES, "s")),
        ("when", (START + pd.to_timedelta(TIMES, "s")).tz_localize("UTC")),
        ("since", pd.to_timedelta(TIMES, "s")),
    ],
)
@pytest.mark.parametrize("width", [2, None])
def test_a_time_column_of_any_unit_beside_the_index_of_pandas(path, title, times, width):
    FRAME.assign(**{title: times}).to_csv(path)
    steps, rows = read(path, width)
    np.testing.assert_allclose(steps, 50 * TIMES, atol=1e-4)
    assert (rows == VALUES[:, :2]).all()


@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.set_index(TIMES).to_csv(path),
        lambda path: FRAME.set_index(START + pd.to_timedelta(TIMES, "s")).to_csv(path),
        lambda path: pd.DataFrame(VALUES[:, :2], TIMES).to_csv(path),
        lambda path: np.savetxt(path, np.c_[TIMES, VALUES[:, :2]]),
        lambda path: FRAME.assign(sec=7, nanosec=np.arange(40) * 10**7).to_csv(path),
    ],
)
def test_times_without_a_title_and_as_ros_splits_them(path, write):
    write(path)
    steps, rows = read(path)
    np.testing.assert_allclose(steps, 50 * TIMES, atol=1e-4)
    assert (rows == VALUES[:, :2]).all()


@pytest.mark.parametrize("index", [True, False])
def test_without_times_a_row_is_a_step(path, index):
    pd.DataFrame(VALUES).to_csv(path, index=index)
    steps, rows = read(path, 9)
    assert (steps == np.arange(40)).all() and (rows == VALUES).all()


def test_a_time_is_an_observation_only_if_the_width_needs_it(path):
    FRAME.assign(time=TIMES).to_csv(path, index=False)
    assert [Log(path, 3).is_timed, Log(path, 3, ["x", "v", "time"]).is_timed] == [False, False]
    assert Log(path, 2, ["time", "v", "x"]).column_names == ["v", "x"]


def test_times_that_do_not_advance_are_left_aside_with_a_warning(path):
    FRAME.assign(time=1.7e9).to_csv(path)
    with pytest.warns(UserWarning, match="do not advance"):
        assert (read(path)[0] == np.arange(40)).all()


def test_text_in_the_time_column(path):
    FRAME.assign(time=[*TIMES[:-1], "Total"]).to_csv(path)
    assert (read(path)[1] == VALUES[:-1, :2]).all()
    FRAME.assign(time="noon").to_csv(path)
    with pytest.warns(UserWarning, match="'noon' in the column 'time' is not a time"):
        assert not Log(path).is_timed


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,  # NumPy wraps these nine numbers over two lines.
        np.ndarray.tolist,
        list,
        tuple,
        repr,
        lambda row: row.reshape(3, 3),
        lambda row: {"a1": row[:8].astype(np.float32), "b": row[8]},
    ],
)
def test_arrays_in_one_cell(path, form):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("obs", "reward"), *((form(row), 1.0) for row in VALUES)])
    assert (read(path, 9, ["obs"])[1] == VALUES).all()
    pd.DataFrame({"obs": [form(row) for row in VALUES]}).to_csv(path, index=False)
    assert (read(path, 9)[1] == VALUES).all()


def test_printed_arrays_and_truth_values(path):
    path.write_text("".join(f"{row[:3].tolist()},{row[3] > 0}\n" for row in VALUES))
    assert (read(path, 4)[1] == np.c_[VALUES[:, :3], VALUES[:, 3] > 0]).all()


def test_columns_that_start_late_and_rows_of_other_topics(path):
    battery = pd.DataFrame({"time": np.arange(-300, 40) / 100 + 0.003, "volts": 12.1})
    pd.concat([battery, FRAME.assign(time=TIMES)]).sort_values("time").to_csv(path, index=False)
    steps, rows = read(path, 2, ["x", "v"])
    np.testing.assert_allclose(steps, 50 * TIMES)
    assert (rows == VALUES[:, :2]).all()
    assert Log(path).column_names == ["volts", "x", "v"]


def test_topics_that_share_columns(path):
    rows = [
        f"{t},/odom,{x},{v}\n{t},/battery,OK\n"
        for t, (x, v) in zip(TIMES, VALUES[:, :2], strict=True)
    ]
    path.write_text("time,topic,x,v\n" + "".join(rows))
    assert (read(path, 2)[1] == VALUES[:, :2]).all()
    path.write_text(path.read_text().replace("/battery,OK", "/other,1,2"))
    with pytest.raises(McgError, match="'/odom' and '/other' both fill column 3"):
        read(path, 2)


def test_tum_needs_no_header_and_takes_any_comments(tmp_path):
    path = tmp_path / "poses.tum"
    np.savetxt(path, np.c_[TIMES, VALUES[:, :7]], header="ground truth of run 7\n1 2 3 4 5 6 7 8")
    assert Log(path).column_names == ["tx", "ty", "tz", "qx", "qy", "qz", "qw"]
    assert (read(path)[1] == VALUES[:, :7]).all()
    np.savetxt(path, VALUES)
    with pytest.raises(McgError, match="has 9 columns, and a TUM pose has 8"):
        Log(path)


def write_w_first(path, header):
    np.savetxt(path, np.c_[TIMES, VALUES[:, [0, 1, 2, 6, 3, 4, 5]]], header=header)


def poses_in(path, *arguments):
    return read(path, *arguments)[1][:, pose_first(Log(path, *arguments).column_names)]


@pytest.mark.parametrize("name", ["walk.tum", "walk.txt"])
@pytest.mark.parametrize(
    "header",
    [
        "timestamp x y z qw qx qy qz",
        "time,px,py,pz,w,x,y,z",
        "Format: timestamp tx ty tz qw qx qy qz",
        "t [s] x [m] y [m] z [m] q_w [] q_x [] q_y [] q_z []",
        "the robot walked in circles on a wet floor\ntime x y z qw qx qy qz\nrun 7",
    ],
)
def test_a_header_gives_the_order_of_the_quaternion(tmp_path, name, header):
    write_w_first(path := tmp_path / name, header)
    assert (poses_in(path) == VALUES[:, :7]).all()
    assert (poses_in(path, 7, None, POSE_COLUMNS) == VALUES[:, :7]).all()


def test_a_tum_header_gives_the_units_and_the_place_of_the_time(tmp_path):
    header = "x [mm] y [mm] z [mm] qx qy qz qw stamp"
    np.savetxt(path := tmp_path / "walk.tum", np.c_[VALUES[:, :7], TIMES], header=header)
    assert metres_per_unit(Log(path).column_names[0]) == 0.001
    steps, rows = read(path)
    np.testing.assert_allclose(steps, 50 * TIMES)
    assert (rows == VALUES[:, :7]).all()


@pytest.mark.parametrize(
    "header", ["t x y z q0 q1 q2 q3", "t x y z w x y z", "quaternions are WXYZ", "scalar-first"]
)
def test_a_tum_file_that_hints_at_another_order_needs_columns(tmp_path, header):
    write_w_first(path := tmp_path / "walk.tum", header)
    with pytest.raises(McgError, match="--columns 2-4,6-8,5 for w first"):
        Log(path)
    assert (poses_in(path, 7, ["2-4", "6-8", 5]) == VALUES[:, :7]).all()


def test_a_pose_between_an_unnamed_index_and_text(path):
    pd.DataFrame(VALUES[:, :7], columns=POSE_COLUMNS).assign(gait="trot").to_csv(path)
    assert (poses_in(path) == VALUES[:, :7]).all()


@pytest.mark.parametrize(("title", "seconds"), [("t [ms]", 1e-3), ("time_us", 1e-6), ("t", 1)])
def test_a_stated_unit_of_time_is_obeyed_in_a_fast_log(path, title, seconds):
    FRAME.assign(**{title: TIMES}).to_csv(path)
    np.testing.assert_allclose(read(path)[0], 50 * TIMES * seconds)


def test_clock_times_are_seconds_under_any_title(path):
    FRAME.assign(time_ms=START + pd.to_timedelta(TIMES, "s")).to_csv(path)
    np.testing.assert_allclose(read(path)[0], 50 * TIMES, atol=1e-4)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([np.ones(2), np.ones(2), np.ones(3)], "line 4: .* holds 3 numbers, and those above it 2"),
        ([np.ones(2000)] * 2, "line 2: .* NumPy cut short"),
    ],
)
def test_broken_arrays(path, cells, cause):
    pd.DataFrame({"reward": 1.5, "obs": cells}).to_csv(path)
    with pytest.raises(McgError, match=cause):
        read(path, None, ["obs"])
