"""The file system, with errors that name the path.

An output is written under a temporary name beside its target, and then renamed. So an interrupted
command leaves the earlier file or folder whole.
"""

import codecs
import io
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO, Literal

from mcg._utils.errors import McgError, first_line

PathLike = str | os.PathLike[str]


def data_folder(kind: Literal["agents", "envs", "priors", "watching"]) -> Path:
    """Return a folder of bundled data, in a checkout and in a wheel alike."""
    package = Path(__file__).parents[1]
    installed = package / "_data"
    return (installed if installed.is_dir() else package.parent) / kind


def cache_folder() -> Path | None:
    """Return the user's folder for what can be made again, or None if it cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mcg")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


# UTF-32's marks come first, since one of them starts with UTF-16's.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MAX_LINE = 2**20  # In characters. A file with no line breaks must not be read whole.


class StandardInput:
    """Stands for standard input, where `read_bytes` or `read_text` would take a path."""

    def __fspath__(self) -> str:
        return "-"

    def __str__(self) -> str:
        return "standard input"


def read_bytes(path: PathLike, limit: int | None = None) -> bytes:
    """Read a whole file, refusing one of more than `limit` bytes without loading it."""
    is_stream = isinstance(path, StandardInput)
    try:
        with nullcontext(sys.stdin.buffer) if is_stream else Path(path).open("rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except OSError as error:
        raise McgError(f"cannot read {path}: {error.strerror}") from error
    if limit is not None and len(data) > limit:
        raise McgError(f"{path} is over the limit of {limit:,} bytes")
    return data


def read_text(path: PathLike, encoding: str | None = None, limit: int | None = None) -> str:
    """Read text however an editor saved it, with every line ending turned into a line feed.

    A byte-order mark decides the encoding. Without one it is `encoding`, or else UTF-8:
    a legacy code page cannot be told from its bytes, so it is never guessed.
    """
    data = read_bytes(path, limit)
    encoding = _encoding(data, encoding)
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise McgError(f"unknown text encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise McgError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not valid {encoding}; "
            "save the file as UTF-8"
        ) from error
    if "\0" in text:
        raise McgError(f"{path} holds NUL characters, so it is not text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: PathLike) -> Iterator[str]:
    """Yield the lines of a text of any size, in the encoding that `read_text` would take.

    A byte that is not valid in it becomes U+FFFD, so digits survive any legacy code page.
    """
    try:
        with Path(path).open("rb") as file:
            text = io.TextIOWrapper(file, _encoding(file.peek(), None), "replace")
            for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                if "\0" in line:
                    raise McgError(f"{path}, line {number}: this is not text; save it as CSV")
                if len(line) == _MAX_LINE:
                    raise McgError(f"{path}, line {number}: over {_MAX_LINE:,} characters")
                yield line
    except OSError as error:
        raise McgError(f"cannot read {path}: {error.strerror}") from error


def why_unreadable(content: bytes, error: Exception) -> str:
    """Say why a model's file gave an error. A checkout may hold only a pointer to it."""
    if content.startswith(b"version https://git-lfs"):
        return "it only points to the file; run `git lfs pull`"
    return f"{error} is missing" if isinstance(error, KeyError) else first_line(error)


def _encoding(start: bytes, unmarked: str | None) -> str:
    marked = (name for mark, name in _MARKED_ENCODINGS.items() if start.startswith(mark))
    return next(marked, unmarked or _unmarked_encoding(start))


def _unmarked_encoding(data: bytes) -> str:
    """Text holds no NUL, so zero bytes in every other place can only be UTF-16."""
    even, odd = data[::2].count(0), data[1::2].count(0)
    if abs(even - odd) <= len(data) // 4:
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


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
