"""Poses of rigid bodies, as motion capture systems and ROS export them.

Each format has a small reader of its own, which gives times in seconds, positions in metres and
quaternions with w last. To add a format of text, write its reader and list it in `_formats.py`.
"""

from mcg.watching.footage.poses._bag import is_bag
from mcg.watching.footage.poses._body import Body
from mcg.watching.footage.poses._column_names import POSE_COLUMNS, metres_per_unit, pose_first
from mcg.watching.footage.poses._formats import bodies_in, choose_body, has_columns

__all__: list[str] = []
