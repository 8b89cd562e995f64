"""Messages in and out, byte for byte. All else goes to standard error."""

import glob
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, StandardInput, atomic_file, read_bytes
from mcg._utils.progress import is_silenced


def read_message(text: str | None, file: Path | None) -> str | bytes:
    """Return the message from the argument, a file or standard input."""
    from mcg.codes import MAX_MESSAGE_BYTES

    if text is not None:
        if file is not None:
            raise McgError("give the message as text or with --file, not both")
        if os.path.isfile(text):  # noqa: PTH113 (`Path` raises on a long text)
            warnings.warn(f"the message is the name {text!r}; --file sends the file", stacklevel=2)
        try:
            text.encode()
        except UnicodeEncodeError:  # The shell passed bytes that are not text.
            return os.fsencode(text)
        return text
    source = file_or_input(file, "the message as text, with --file,")
    return read_bytes(source, MAX_MESSAGE_BYTES)


def file_or_input(path: Path | None, what: str) -> PathLike:
    """Return standard input for `-`, or for no path if something is piped in."""
    if path is not None and str(path) != "-":
        return path
    if sys.stdin is None or (path is None and sys.stdin.isatty()):
        raise McgError(f"give {what} or on standard input")
    return StandardInput()


@contextmanager
def log_files(*paths: Path) -> Iterator[list[Path]]:
    """Give files for logs, of which one may be `-`. A log may be gone through more than once."""
    count = paths.count(Path("-"))
    if not count:
        yield list(paths)
        return
    if count > 1:
        raise McgError("only one file can be -, which is standard input")
    source = file_or_input(Path("-"), "the log as a file")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "standard input.csv")
        with copy.open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        try:
            yield [copy if path == Path("-") else path for path in paths]
        except McgError as error:
            raise McgError(str(error).replace(str(copy), str(source))) from error


def matching(patterns: list[Path]) -> list[Path]:
    """Replace each pattern, such as `*.txt`, by its files, which Windows's shells leave to us."""
    files: list[Path] = []
    for pattern in patterns:
        found = [] if pattern.exists() else glob.glob(str(pattern))  # noqa: PTH207 (it may be absolute)
        files += sorted(map(Path, found)) or [pattern]
    return files


def write_output(content: str | bytes, path: Path | None) -> None:
    """Write exactly `content` to a file, or else to standard output."""
    data = content.encode(errors="surrogatepass") if isinstance(content, str) else content
    if path is not None:
        with atomic_file(path) as file:
            file.write(data)
        return
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python would try to flush the same bytes again at exit, and report that too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise McgError(f"cannot write to standard output: {error.strerror}") from error
    if sys.stdout.isatty() and not data.endswith(b"\n"):
        report("")  # Keeps the shell's prompt off the message's line.


def report(line: str) -> None:
    """Tell the user something that is not the command's result."""
    print(line, file=sys.stderr)


def interactive() -> bool:
    """Say whether anyone is there to watch a progress bar, and wants one."""
    return sys.stderr.isatty() and not is_silenced()


def aligned(lines: list[list[str]]) -> str:
    """Lay a table's cells out in columns."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join("  ".join(map(str.rjust, line, widths)) + "\n" for line in lines)
