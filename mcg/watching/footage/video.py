"""Import these names from `mcg.watching.footage`."""

from mcg.watching.footage import (  # noqa: F401
    Frame,
    Screen,
    frame_files,
    read_frames,
    read_grey_video,
    read_video,
    write_video,
)
