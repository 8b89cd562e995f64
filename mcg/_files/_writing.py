"""Writing outputs atomically.

An output is written under a temporary name beside its target, and then renamed. So an interrupted
command leaves the earlier file or folder whole.
"""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mcg._errors import McgError
from mcg._files._places import PathLike


def check_writable(path: PathLike, *, folder: bool = False, overwrite: bool = True) -> None:
    """Refuse an output path now, rather than after the work that would fill it.

    With `folder`, the output is a folder, and an empty one counts as absent.
    """
    path = Path(path)
    if path.exists():
        if path.is_dir() != folder:
            raise McgError(f"cannot write {path}: it is a {'file' if folder else 'folder'}")
        if not overwrite and (not folder or any(path.iterdir())):
            raise McgError(f"{path} already exists; choose another path, or pass --overwrite")
        if not os.access(path, os.W_OK):
            raise McgError(f"cannot write {path}: it is read-only")
        if _is_stream(path):
            return
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise McgError(f"cannot write {path}: {error.strerror}") from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once it is whole."""
    with _naming_write_errors(path):
        if _is_stream(Path(path)):
            with Path(path).open("wb") as stream:
                yield stream
            return
        target = Path(path).resolve()
        temporary = _temporary_beside(target)
        try:
            with temporary.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, temporary)
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Give an empty folder that replaces `path` only once it is whole.

    What the earlier folder held under other names is kept.
    """
    target = Path(path).resolve()
    temporary, earlier = _temporary_beside(target), _temporary_beside(target)
    with _naming_write_errors(path):
        try:
            temporary.mkdir()
            yield temporary
            if target.exists():
                written = [entry.name for entry in temporary.iterdir()]
                shutil.copytree(
                    target,
                    temporary,
                    symlinks=True,
                    ignore=lambda folder, _: written if Path(folder) == target else [],
                    dirs_exist_ok=True,
                )
                target.rename(earlier)
            temporary.rename(target)
        finally:
            if earlier.exists() and not target.exists():
                earlier.rename(target)
            shutil.rmtree(temporary, ignore_errors=True)
            shutil.rmtree(earlier, ignore_errors=True)


def _is_stream(path: Path) -> bool:
    """A device or pipe must be written to, never replaced."""
    return path.is_char_device() or path.is_fifo()


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".mcg-{secrets.token_hex(6)}.tmp")


@contextmanager
def _naming_write_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise McgError(f"cannot write {path}: {error.strerror or error}") from error
