"""Writers of what motion capture systems and ROS export, for poses at 120 Hz.

Each takes rows of a time, x, y and z in metres, and a quaternion with w last. It returns the text.
Where the format allows, a body named "other" stands still beside the one named "trunk".
"""

import numpy as np
from scipy.spatial.transform import Rotation

EPOCH = 1_700_000_000
STILL = [1, 2, 3, 0, 0, 0, 1]


def _text(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _nanoseconds(time):
    return EPOCH * 10**9 + round(time * 1e9)


def euroc(rows):
    titles = [f" p_RS_R_{x} [m]" for x in "xyz"] + [f" q_RS_{x} []" for x in "wxyz"]
    titles += [f" v_RS_R_{x} [m s^-1]" for x in "xyz"]
    data = ([_nanoseconds(r[0]), *r[1:4], r[7], *r[4:7], 0.1, 0.2, 0.3] for r in rows)
    return _text(["#timestamp", *titles], *data)


def motive(rows, rotation="Quaternion"):
    axes = "XYZW" if rotation == "Quaternion" else "XYZ"
    width = len(axes) + 3
    settings = ["Format Version", 1.23, "Take Notes", "", "Export Frame Rate", "120.000000"]

    def body(pose):
        angles = Rotation.from_quat(pose[3:]).as_euler("XYZ", degrees=True)
        return [*(pose[3:] if "W" in axes else angles), *np.multiply(pose[:3], 1000)]

    return _text(
        [*settings, "Rotation Type", rotation, "Length Units", "Millimeters"],
        [],
        ["", "Type", *["Rigid Body"] * (2 * width), *["Marker"] * 3],
        ["", "Name", *["other"] * width, *["trunk"] * width, *["trunk:Marker1"] * 3],
        ["", "ID", *[1] * width, *[2] * width, *[3] * 3],
        ["", "", *(["Rotation"] * len(axes) + ["Position"] * 3) * 2, *["Position"] * 3],
        ["Frame", "Time (Seconds)", *f"{axes}XYZ{axes}XYZXYZ"],
        *(
            [i, int(r[0] * 1000) / 1000, *body(STILL), *body(r[1:]), 7, 8, 9]
            for i, r in enumerate(rows)
        ),
    )


def vicon(rows):
    return _text(
        ["Objects"],
        [120],
        ["", "", "Global Angle (Quaternion) trunk:trunk", *[""] * 6],
        ["Frame", "Sub Frame", "RX", "RY", "RZ", "RW", "TX", "TY", "TZ"],
        [*[""] * 6, "mm", "mm", "mm"],
        *([i, 0, *r[4:], *1000 * r[1:4]] for i, r in enumerate(rows, 1)),
    )


def nexus(rows):
    def section(name, rate, labels, titles, units, data):
        header = [name], [rate], ["", "", *labels], ["Frame", "Sub Frame", *titles]
        return _text(*header, ["", "", *units], *data, [])

    turns = Rotation.from_quat(rows[:, 4:]).as_rotvec(degrees=True)
    data = ([i + 1, 0, *turns[i], *1000 * r[1:4], 0, 0, 0, 1, 2, 3] for i, r in enumerate(rows))
    labels = ["trunk", *[""] * 5, "other"]
    titles, units = ["RX", "RY", "RZ", "TX", "TY", "TZ"] * 2, (["deg"] * 3 + ["mm"] * 3) * 2
    return (
        section("Devices", 1200, ["Plate"], ["Fz"], ["N"], [[1, 0, 700], [1, 1, 701]])
        + section("Segments", 120, labels, titles, units, data)
        + section("Trajectories", 120, ["Heel"], "XYZ", ["mm"] * 3, [[1, 0, 4, 5, 6]])
    )


def ros1_pose(rows):
    """The publisher sets no stamp."""
    titles = ["header.seq", "header.stamp", "header.frame_id"]
    titles += [f"pose.position.{x}" for x in "xyz"] + [f"pose.orientation.{x}" for x in "xyzw"]
    data = ([_nanoseconds(r[0]), i, 0, "world", *r[1:]] for i, r in enumerate(rows))
    return _text(["%time", *(f"field.{title}" for title in titles)], *data)


def ros1_transforms(rows):
    titles = ["header.seq", "header.stamp", "header.frame_id", "child_frame_id"]
    titles += [f"transform.translation.{x}" for x in "xyz"]
    titles += [f"transform.rotation.{x}" for x in "xyzw"]
    data = (
        [_nanoseconds(2 * r[0]), 0, _nanoseconds(r[0]), "world", child, *pose]
        for r in rows
        for child, pose in (("other", STILL), ("trunk", r[1:]))
    )
    return _text(["%time", *(f"field.transforms0.{title}" for title in titles)], *data)


def ros2_pose(rows):
    return _text(*([*divmod(_nanoseconds(r[0]), 10**9), "world", *r[1:]] for r in rows))


def ros2_odometry(rows):
    data = ([*divmod(_nanoseconds(r[0]), 10**9), "odom", "trunk", *r[1:], *[0] * 78] for r in rows)
    return _text(["WARNING: topic [/odom] does not appear to be published yet"], *data)


def write_bag(rows, path):
    """Write the poses on /pose and as a transform. A name such as a.bag or mcap gives the kind."""
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    is_ros1 = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    if is_ros1:
        definition = "geometry_msgs/TransformStamped[] transforms"
        store.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))
        writer = rosbag1.Writer(path)
    else:
        plugin = rosbag2.StoragePlugin[path.name.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
    serialise = store.serialize_ros1 if is_ros1 else store.serialize_cdr

    def make(name, *fields, package="geometry_msgs"):
        return store.types[f"{package}/msg/{name}"](*fields)

    with writer:
        topics = {"/pose": "geometry_msgs/msg/PoseStamped", "/tf": "tf2_msgs/msg/TFMessage"}
        connections = [writer.add_connection(*each, typestore=store) for each in topics.items()]
        for r in rows:
            stamp = make("Time", *divmod(_nanoseconds(r[0]), 10**9), package="builtin_interfaces")
            header = make("Header", *[0] * is_ros1, stamp, "world", package="std_msgs")
            turn = make("Quaternion", *r[4:])
            pose = make("Pose", make("Point", *r[1:4]), turn)
            transform = make("Transform", make("Vector3", *r[1:4]), turn)
            transforms = [make("TransformStamped", header, "trunk", transform)]
            messages = [
                make("PoseStamped", header, pose),
                make("TFMessage", transforms, package="tf2_msgs"),
            ]
            for connection, message in zip(connections, messages, strict=True):
                data = serialise(message, connection.msgtype)
                writer.write(connection, _nanoseconds(2 * r[0]), data)
    return path
