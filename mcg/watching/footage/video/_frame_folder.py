"""A folder of numbered pictures, as a video."""

import re
from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike

_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_NUMBER = re.compile(r"\d+")


def frame_files(folder: PathLike) -> list[Path]:
    """Return the pictures in the order of the numbers in their names, so that 9 is before 10."""
    try:
        files = [path for path in Path(folder).iterdir() if _is_frame(path)]
    except OSError as error:
        raise McgError(f"cannot read {folder}: {error.strerror}") from error
    if not files:
        raise McgError(f"{folder} is a folder with no numbered pictures, such as 0001.png")
    series = sorted({_NUMBER.sub("#", path.name) for path in files})
    if len(series) > 1:
        raise McgError(
            f"{folder} holds several series of pictures, such as {series[0]} and {series[1]}; "
            "keep the frames of one video in a folder of their own"
        )
    return sorted(files, key=lambda path: [int(number) for number in _NUMBER.findall(path.stem)])


def _is_frame(path: Path) -> bool:
    is_hidden = path.name.startswith(".")  # macOS leaves a hidden twin of each file on some disks.
    return path.suffix.lower() in _SUFFIXES and bool(_NUMBER.search(path.stem)) and not is_hidden
