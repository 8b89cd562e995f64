"""Each export gives back the poses that were written."""

import sys
from functools import partial

import numpy as np
import pose_exports as exports
import pytest
from scipy.spatial.transform import Rotation

from mcg import McgError
from mcg.watching.footage import bodies_in, choose_body, metres_per_unit, pose_first

RNG = np.random.default_rng(0)
ROWS = np.c_[np.arange(30) / 120, RNG.normal(size=(30, 3)), Rotation.random(30, RNG).as_quat()]
TEXTS = {
    "euroc": (exports.euroc, None),
    "motive": (exports.motive, "trunk"),
    "motive in angles": (partial(exports.motive, rotation="XYZ"), "trunk"),
    "vicon": (exports.vicon, "trunk"),
    "nexus": (exports.nexus, "trunk"),
    "ros1": (exports.ros1_pose, None),
    "ros1 transforms": (exports.ros1_transforms, "trunk"),
    "ros2": (exports.ros2_pose, None),
    "ros2 odometry": (exports.ros2_odometry, None),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "take.csv"


def read(path, body=None):
    poses = choose_body(path, bodies_in(path), body).poses()
    return np.array([[time, *pose] for time, pose in poses])


def assert_holds_the_rows(path, body):
    rows = read(path, body)
    np.testing.assert_allclose(rows[:, 0] - rows[0, 0], ROWS[:, 0], atol=1e-6)
    np.testing.assert_allclose(rows[:, 1:4], ROWS[:, 1:4])
    np.testing.assert_allclose(np.abs((rows[:, 4:] * ROWS[:, 4:]).sum(axis=1)), 1)


@pytest.mark.filterwarnings("ignore:.*helical")
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_it_is_exported_and_as_a_spreadsheet_saves_it(path, name):
    write, body = TEXTS[name]
    path.write_text(text := write(ROWS))
    assert_holds_the_rows(path, body)
    if "ros1" not in name:  # Its titles have full stops.
        path.write_text(text.replace(",", ";").replace(".", ","), "utf-16", newline="\r\n")
        assert_holds_the_rows(path, body)


@pytest.mark.parametrize("name", ["a.bag", "mcap", "sqlite3"])
def test_bags(tmp_path, name):
    bag = exports.write_bag(ROWS, tmp_path / name)
    assert_holds_the_rows(bag, "/tf:trunk")
    [file] = [*bag.glob("*.mcap"), *bag.glob("*.db3")] or [bag]
    assert_holds_the_rows(file, "/pose")
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(McgError, match="cannot read the bag"):
        read(file, "/pose")


def test_a_folder_of_frames_with_metadata_is_no_bag(tmp_path):
    for name in ("metadata.yaml", "0001.png"):
        (tmp_path / name).touch()
    assert bodies_in(tmp_path) is None


def test_a_bag_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rosbags.highlevel", None)
    with pytest.raises(McgError, match=r"\[ros\]"):
        bodies_in("a.mcap")


def test_angles_that_vicon_does_not_name_give_a_warning(path):
    path.write_text(exports.nexus(ROWS))
    with pytest.warns(UserWarning, match="helical angles.*export quaternions"):
        read(path, "trunk")


def test_notes_that_are_typed_into_motives_header(path):
    path.write_text(exports.motive(ROWS).replace("\n\n", "\nRun 7\nFloor,wet\n"))
    assert_holds_the_rows(path, "trunk")


def test_euroc_in_another_unit_of_length(path):
    path.write_text(exports.euroc(ROWS).replace("[m]", "[ft]"))
    np.testing.assert_allclose(read(path)[:, 1:4], 0.3048 * ROWS[:, 1:4])


@pytest.mark.parametrize(("gap", "is_euroc"), [(0.005, False), (5, False), (5_000_000, True)])
def test_the_names_of_euroc_over_times_from_zero(path, gap, is_euroc):
    header = exports.euroc(ROWS).splitlines()[0]
    path.write_text(f"{header}\n0,1,2,3,1,0,0,0,0,0,0\n{gap},1,2,3,1,0,0,0,0,0,0\n")
    assert bool(bodies_in(path)) == is_euroc


def test_a_lost_body_is_not_a_number(path):
    path.write_text(exports.motive(ROWS, "XYZ") + "30,0.25,0,0,0,1,2,3,,,,,,\n")
    assert np.isnan(read(path, "trunk")[-1, 1:]).all()


@pytest.mark.parametrize(
    ("text", "body", "cause"),
    [
        (exports.motive(ROWS), None, "2 bodies; choose with --body among other, trunk$"),
        (exports.motive(ROWS), "tail", "no body 'tail'"),
        (exports.motive(ROWS).replace("Millimeters", "Feet"), None, "must give Length Units"),
        (exports.motive(ROWS).replace("Rotation,", "Position,"), None, "no rigid body"),
        (exports.vicon(ROWS).replace("mm", "px"), None, "row of units has 'px'"),
        (exports.vicon(ROWS).replace("mm", "m", 1), None, "has 'm' and 'mm'"),
        (exports.euroc(ROWS).replace("[m]", "[px]"), None, "header has 'px'"),
        (exports.vicon(ROWS).replace("\n120\n", "\n0\n"), None, "frame rate must be"),
        (exports.nexus(ROWS).replace("trunk", "(Euler) trunk"), None, "export quaternions"),
        (exports.euroc(ROWS) + "1,oops\n", None, "line 32: 'oops' is not a number"),
        (exports.ros1_pose(ROWS) + "17%,0,0,a,1,2,3,0,0,0,1\n", None, "line 32: '17%' is not"),
    ],
    ids=range(11),
)
def test_refusals(path, text, body, cause):
    path.write_text(text)
    with pytest.raises(McgError, match=cause):
        read(path, body)


@pytest.mark.parametrize(
    "text",
    ["", "Objects\n100\n", "time,x\n0,1\n", "%time,field.data\n1,2\n", "1,2,a,1,1,1,1,1,1,1"],
)
def test_other_logs_are_left_to_the_general_parser(path, text):
    path.write_text(text)
    assert bodies_in(path) is None


@pytest.mark.parametrize(
    ("titles", "order"),
    [
        ("qw qx qy qz x y z", [4, 5, 6, 1, 2, 3, 0]),
        (
            "p_rs_r_x p_rs_r_y p_rs_r_z q_rs_w q_rs_x q_rs_y q_rs_z v_rs_r_x",
            [0, 1, 2, 4, 5, 6, 3, 7],
        ),
        ("pos_x_cm pos_y_cm pos_z_cm rot_w rot_x rot_y rot_z", [0, 1, 2, 4, 5, 6, 3]),
        ("x y z qx qy qz qw rx ry rz", list(range(10))),
        ("px py pz w x y z", [0, 1, 2, 4, 5, 6, 3]),
        ("ow ox oy oz x y z", [4, 5, 6, 1, 2, 3, 0]),
        ("x y z q0 q1 q2 q3", None),
        ("x y z w x y z", None),
    ],
)
def test_a_pose_is_known_by_its_titles(titles, order):
    assert pose_first(titles.split()) == order


def test_units_in_titles():
    titles = ["x [mm]", "pos_x_cm", "x (m)", "x", "arm", "x [km]", "x [px]"]
    assert list(map(metres_per_unit, titles)) == [0.001, 0.01, 1, None, None, 1000, None]
