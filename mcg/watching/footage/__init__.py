"""Files of what an onlooker sees of a game."""

from mcg.watching.footage._columns import split_columns
from mcg.watching.footage._frame_folder import frame_files
from mcg.watching.footage._log import LOG_SUFFIXES, Log, write_log
from mcg.watching.footage._video import (
    Frame,
    Screen,
    read_frames,
    read_grey_video,
    read_video,
    write_video,
)

__all__: list[str] = []
