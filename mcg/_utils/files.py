"""The file system, with errors that name the path.

An output is written under a temporary name beside its target, and then renamed. So an interrupted
command leaves the earlier file or folder whole. No output replaces a key, which cannot be made
again. `sole_writer` keeps other runs off an output, and `sparing_inputs` keeps it off what is read.
"""

import errno
import hashlib
import io
import json
import os
import re
import secrets
import shutil
import signal
import stat
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, Literal

from mcg._utils.errors import McgError, first_line

PathLike = str | os.PathLike[str]


def data_folder(kind: Literal["agents", "envs", "priors", "watching"]) -> Path:
    """Return a folder of bundled data, in a checkout and in a wheel alike."""
    package = Path(__file__).parents[1]
    installed = package / "_data"
    return (installed if installed.is_dir() else package.parent) / kind


def cache_folder() -> Path | None:
    """Return the user's folder for what can be made again, or None if it cannot be written."""
    import platformdirs

    try:
        folder = platformdirs.user_cache_path("mcg", appauthor=False)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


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
    found = json.detect_encoding(start)  # It tells UTF-8, UTF-16 and UTF-32 apart, in any text.
    is_marked = found in ("utf-8-sig", "utf-16", "utf-32")
    return found if is_marked else unmarked or found


# A key's line, as `mcg.codes.Key` writes it in any format.
_KEY = re.compile(rb"mcg-key-\d+:\S{32}")
_KEY_FILE_BYTES = 4096


def check_writable(path: PathLike, *, folder: bool = False, overwrite: bool | None = None) -> None:
    """Refuse an output path now, rather than after the work that would fill it.

    Args:
        path: The output.
        folder: The output is a folder. An empty one counts as absent.
        overwrite: Whether the user lets it be replaced. With None it may exist, and a folder only
            gains files.
    """
    path = Path(path)
    with _naming_write_errors(path):
        _check_replaceable(path)
        if folder and overwrite:
            for file in _files_in(path):
                _check_replaceable(file)
    if path.exists():
        if path.is_dir() != folder:
            raise McgError(f"cannot write {path}: it is a {'file' if folder else 'folder'}")
        if overwrite is False and (not folder or any(path.iterdir())):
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
        _check_replaceable(Path(path))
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
        _check_replaceable(Path(path))
        try:
            temporary.mkdir()
            yield temporary
            if target.exists():
                written = [entry.name for entry in temporary.iterdir()]
                for name in written:
                    for file in _files_in(target / name):
                        _check_replaceable(file)
                with _not_as_input():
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


def _check_replaceable(path: Path) -> None:
    if path == Path("-"):
        raise McgError("this output cannot go to standard output, which - stands for; name a path")
    if path.is_file():
        with _not_as_input(), path.open("rb") as file:
            start = file.read(_KEY_FILE_BYTES)
        if _KEY.search(start.replace(b"\0", b"")):  # Without NULs, UTF-16 reads as ASCII.
            raise McgError(
                f"{path} already exists and is a key, which is never replaced; "
                "choose another output"
            )


def _files_in(path: Path) -> list[Path]:
    """List the files in a folder at any depth, or else the file itself."""
    return list(filter(Path.is_file, path.rglob("*") if path.is_dir() else [path]))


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


# The thread of this process that holds each lock file.
_writers: dict[Path, int] = {}


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """By default SIGTERM ends Python on the spot, which would leave locks and temporary files."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def sole_writer(path: PathLike) -> Iterator[None]:
    """Hold an output, which need not exist yet, or refuse at once if another run holds it.

    The lock is on a hidden file beside the output, where other machines see it too, and it dies
    with its process. The file that a killed run leaves is removed by the next. A thread may take
    its own lock again.
    """
    target = Path(path).resolve()
    name = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]
    lock, thread = target.parent / f".mcg-{name}.lock", threading.get_ident()
    if _writers.get(lock) == thread or _is_stream(Path(path)):
        yield
        return
    taken = McgError(f"another run is writing {path}; wait for it, or choose another output")
    if _writers.setdefault(lock, thread) != thread:
        raise taken
    descriptor = None
    try:
        try:
            descriptor = _lock(lock)
        except BlockingIOError:
            raise taken from None
        except OSError:  # It is for the writer to say why nothing can be written there.
            pass
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                lock.unlink()
            os.close(descriptor)
        del _writers[lock]


def _lock(path: Path) -> int:
    """Make and lock a file, and return its descriptor. Raise BlockingIOError if it is held."""
    if sys.platform == "win32":  # Windows deletes the file when its process ends.
        try:
            return os.open(path, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError as error:
            raise BlockingIOError from error
    import fcntl

    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            # Unlike `flock`, this is not inherited by a forked worker that outlives us.
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Any other error is a file system that has no locks.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise BlockingIOError from error
        with suppress(FileNotFoundError):  # Its last holder may have removed it meanwhile.
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


_Identity = tuple[int, int, int]
# For each file that an output would replace, that output.
_doomed: dict[_Identity, Path] = {}
_is_input = ContextVar("is_input", default=True)


class _InputAtRisk(BaseException):
    """Not an `Exception`, since a loader would take that for a damaged file, or go on without."""


@contextmanager
def sparing_inputs(outputs: Iterable[Path]) -> Iterator[None]:
    """Refuse to go on as soon as this process reads a file that one of `outputs` would replace.

    Python reports each file that it opens (PEP 578), so no list of inputs is needed, and it does
    not matter what named the file. Inputs are loaded first, so the refusal comes before the work.
    """
    doomed = {
        identity: output
        for output in outputs
        for file in _files_in(output)
        if (identity := identity_of(file))
    }
    if doomed:  # Otherwise no command pays for the hook.
        _watch_reads()
    _doomed.update(doomed)
    try:
        yield
    except _InputAtRisk as error:
        raise McgError(str(error)) from None
    finally:
        for identity in doomed:
            _doomed.pop(identity, None)


def note_inputs(*files: PathLike | int) -> None:
    """Tell `sparing_inputs` of files that Python may not open: native code or a cache has them."""
    for file in files if _doomed and _is_input.get() else ():
        if (identity := identity_of(file)) and (output := _doomed.get(identity)):
            name = "standard input" if isinstance(file, int) else os.fsdecode(file)
            raise _InputAtRisk(
                f"cannot write {output}: it {'holds' if output.is_dir() else 'is'} one of the "
                f"command's inputs ({name}); choose another output"
            )


def identity_of(file: PathLike | int) -> _Identity | None:
    """Return what all names and descriptors of a regular file share, or None for anything else."""
    try:
        status = os.stat(file)  # noqa: PTH116 (it may be a descriptor)
    except (OSError, ValueError):
        return None
    # The time tells a new file from a deleted one whose inode it has taken.
    identity = status.st_dev, status.st_ino, status.st_mtime_ns
    return identity if stat.S_ISREG(status.st_mode) else None


@cache
def _watch_reads() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not (isinstance(arguments[0], int) or arguments[2] & os.O_WRONLY):
            note_inputs(arguments[0])
        elif event == "exec":  # A module's source is not opened if its bytecode is cached.
            note_inputs(getattr(arguments[0], "co_filename", ""))

    sys.addaudithook(hook)


@contextmanager
def _not_as_input() -> Iterator[None]:
    token = _is_input.set(False)
    try:
        yield
    finally:
        _is_input.reset(token)
