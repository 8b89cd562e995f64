"""Files of what an onlooker sees: logs of numbers, exports of poses, and video."""

from mcg.watching.footage._bag import is_bag
from mcg.watching.footage._exports import bodies_in, choose_body, has_columns
from mcg.watching.footage._log import LOG_SUFFIXES, Log, split_columns, write_log
from mcg.watching.footage._pose import POSE_COLUMNS, Body, metres_per_unit, pose_first
from mcg.watching.footage._signal_file import (
    MAX_SIGNAL_DIMENSIONS,
    MAX_SIGNAL_VALUES,
    SIGNAL_BOUND,
    SIGNAL_DECIMALS,
    read_signal,
    write_signal,
)
from mcg.watching.footage._video import (
    Frame,
    Screen,
    frame_files,
    read_frames,
    read_grey_video,
    read_video,
    write_video,
)

__all__: list[str] = []
