"""ROS bags, through the `rosbags` library: ROS 1's .bag, and ROS 2's .mcap, .db3 or folder.

A body is a topic of poses, or a child frame in a topic of transforms. A transform is read as it is
recorded, which is relative to its parent frame.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError, first_line, missing_extra
from mcg._utils.files import PathLike
from mcg.watching.footage._pose import Body

_SUFFIXES = (".bag", ".mcap", ".db3")
_TRANSFORM = "transform.translation", "transform.rotation"
# Each type of message, and the fields of its position and its orientation.
_POSE_FIELDS = {
    "geometry_msgs/msg/Pose": ("position", "orientation"),
    "geometry_msgs/msg/PoseStamped": ("pose.position", "pose.orientation"),
    "geometry_msgs/msg/PoseWithCovarianceStamped": ("pose.pose.position", "pose.pose.orientation"),
    "nav_msgs/msg/Odometry": ("pose.pose.position", "pose.pose.orientation"),
    "geometry_msgs/msg/TransformStamped": _TRANSFORM,
}
_TRANSFORM_LISTS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


def is_bag(path: PathLike) -> bool:
    """Say whether a path names a bag. A folder of frames may have a metadata.yaml too."""
    if Path(path, "metadata.yaml").is_file():
        return any(suffix in _SUFFIXES for file in Path(path).iterdir() for suffix in file.suffixes)
    return Path(path).suffix.lower() in _SUFFIXES


def read_bag(path: PathLike) -> dict[str, Body]:
    """Return the bodies, by "TOPIC" or by "TOPIC:CHILD_FRAME"."""
    bodies = {}
    with _opened(path) as reader:
        for topic, about in reader.topics.items():
            if about.msgtype in _POSE_FIELDS and about.msgcount:
                bodies[topic] = _body(path, topic, None, _POSE_FIELDS[about.msgtype])
            elif about.msgtype in _TRANSFORM_LISTS and not topic.endswith("tf_static"):
                transforms = (x for _, each in _messages(reader, topic) for x in each.transforms)
                for child in dict.fromkeys(each.child_frame_id for each in transforms):
                    bodies[f"{topic}:{child}"] = _body(path, topic, child, _TRANSFORM)
    return bodies


def _body(path: PathLike, topic: str, child: str | None, fields: tuple[str, str]) -> Body:
    summary = (
        "a ROS bag, with time from header.stamp or else the arrival, position from {} and "
        "orientation from {}".format(*fields)
    )
    return Body(partial(_poses, path, topic, child, fields), summary)


def _poses(
    path: PathLike, topic: str, child: str | None, fields: tuple[str, str]
) -> Iterator[tuple[float, Floats]]:
    position, orientation = fields
    pose_of = attrgetter(
        *(f"{position}.{axis}" for axis in "xyz"), *(f"{orientation}.{axis}" for axis in "xyzw")
    )
    with _opened(path) as reader:
        for arrival, message in _messages(reader, topic):
            if child is None:
                own = [message]
            else:
                own = [each for each in message.transforms if each.child_frame_id == child]
            for each in own:
                yield _stamp(each) or arrival, np.array(pose_of(each))


def _stamp(message: Any) -> float:
    """Return the time of measurement in seconds, or zero if the publisher set none."""
    if not hasattr(message, "header"):
        return 0.0
    return message.header.stamp.sec + message.header.stamp.nanosec / 1e9


def _messages(reader: Any, topic: str) -> Iterator[tuple[float, Any]]:
    """Yield a topic's messages, each with its time of arrival in seconds."""
    for connection, nanoseconds, data in reader.messages(reader.topics[topic].connections):
        yield nanoseconds / 1e9, reader.deserialize(data, connection.msgtype)


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError as error:
        raise missing_extra("reading a ROS bag", "ros") from error
    # Older bags of ROS 2 do not define their messages, and those of poses have never changed.
    types = get_typestore(Stores.ROS2_HUMBLE)
    try:
        with AnyReader([Path(path)], default_typestore=types) as reader:
            yield reader
    except Exception as error:  # Each storage and compression library has errors of its own.
        raise McgError(f"cannot read the bag {path}: {first_line(error)}") from error
