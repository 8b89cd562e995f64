"""Reading and writing video, through PyAV."""

from mcg.watching.footage.video._frame_folder import frame_files
from mcg.watching.footage.video._frames import (
    Frame,
    Screen,
    read_frames,
    read_grey_video,
    read_video,
    write_video,
)

__all__: list[str] = []
