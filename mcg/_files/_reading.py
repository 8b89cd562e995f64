"""Reading users' files, however they were saved."""

import codecs
import io
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

from mcg._errors import McgError, first_line
from mcg._files._places import PathLike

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
