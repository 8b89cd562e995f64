"""The journal, in which a sweep keeps each game as soon as it is finished.

A journal has a line of JSON for each game: a key that hashes all that decides it, and its outcome.
So no game stands for another. It also notes the fingerprint of whatever the user gave by name, so
that a sweep can refuse to carry on once that has changed.
"""

import json
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mcg._legacy.journals import FIRST_LINE_1
from mcg._utils.errors import McgError
from mcg._utils.files import cache_folder, check_writable, read_bytes, sole_writer
from mcg.train import Fingerprint, check_unchanged

# Marks a file as a journal, and gives its format.
_FIRST_LINE = b'{"mcg_journal": 2}'
_CACHE_SECONDS = 30 * 24 * 3600  # A journal in the cache is removed this long after its last game.

_OutcomeType = Callable[..., Any]


class Journal:
    """Finished games. Without a path they are only in memory.

    Attributes:
        outcomes: By key.
        notes: What the lines that are no game say.
        is_format_1: Whether the file may hold that format's keys too.
    """

    def __init__(self, path: Path | None, outcome_type: _OutcomeType, is_cached: bool) -> None:
        self._path, self._is_cached = path, is_cached
        self._unwritten: dict[str, Fingerprint] = {}
        self.outcomes: dict[str, Any] = {}
        self.notes: dict[str, Any] = {}
        data = read_bytes(path) if path and path.exists() else b""
        self.is_format_1 = data.startswith(FIRST_LINE_1)
        if not data:
            self._append(_FIRST_LINE)
        elif not (data.startswith(_FIRST_LINE) or self.is_format_1):
            raise McgError(f"{path} is not a sweep's journal that this version reads")
        for line in data.splitlines()[1:]:
            with suppress(ValueError, TypeError):  # A line that a crash cut short is played again.
                entry = json.loads(line)
                if isinstance(entry, dict):
                    self.notes |= entry
                else:
                    key, *outcome = entry
                    self.outcomes[key] = outcome_type(*outcome)

    def vouch_for(self, scope: str, subject: str, fingerprint: Fingerprint) -> None:
        """Refuse a `subject`, such as "agent mine", that was another in this journal's games."""
        note = f"{scope}: {subject}"
        if note not in self.notes:
            self._unwritten[note] = fingerprint  # Until a game is finished, it may still be mended.
            return
        since, remedy = f"the journal {self._path} was written", "choose another journal"
        if self._is_cached:
            since, remedy = "this sweep's journal was begun", "leave out --resume to start afresh"
        check_unchanged(self.notes[note], fingerprint, subject, since, remedy)

    def add(self, key: str, outcome: tuple[Any, ...]) -> None:
        """Keep a finished game."""
        self.outcomes[key] = outcome
        entries = [self._unwritten, [key, *outcome]]
        self._append("".join(f"\n{json.dumps(entry)}" for entry in entries if entry).encode())
        self._unwritten = {}

    def rename(self, names: dict[str, str]) -> None:
        """Know games by new keys. The file stays as it is."""
        self.outcomes = {names.get(key, key): each for key, each in self.outcomes.items()}

    def _append(self, data: bytes) -> None:
        if self._path is None:
            return
        try:
            with self._path.open("ab") as file:
                file.write(data)
        except OSError as error:
            cause = f"cannot write the journal {self._path}: {error.strerror}"
            if not self._is_cached:
                raise McgError(cause) from error
            warnings.warn(f"{cause}; further games cannot be resumed", stacklevel=2)
            self._path = None


@contextmanager
def named_journal(path: Path, outcome_type: _OutcomeType) -> Iterator[Journal]:
    """Open a journal that the user named, and keep other runs off it."""
    with suppress(OSError):  # The check says what is wrong.
        path.parent.mkdir(parents=True, exist_ok=True)
    with sole_writer(path):
        check_writable(path)
        yield Journal(path, outcome_type, is_cached=False)


@contextmanager
def cached_journal(name: str, outcome_type: _OutcomeType, resume: bool) -> Iterator[Journal]:
    """Open a journal in the user's cache. It is empty unless it is to be resumed.

    It outlasts its sweep, whose results may yet be lost, and which a requeued job may ask for.
    """
    folder = cache_folder()
    path = folder and folder / f"sweep-{name}.jsonl"
    with ExitStack() as stack:
        if path:
            try:
                stack.enter_context(sole_writer(path))
                _remove_stale(path, resume)
            except (McgError, OSError) as error:
                if resume:
                    raise McgError(f"cannot resume: {error}") from error
                path = None  # Most likely the same sweep is running, and keeps the same games.
        elif resume:
            warnings.warn("the cache cannot be written, so no game is resumed", stacklevel=2)
        yield Journal(path, outcome_type, is_cached=True)


def _remove_stale(path: Path, resume: bool) -> None:
    if path.exists() and not (resume and read_bytes(path).startswith(_FIRST_LINE)):
        path.unlink()
    for other in path.parent.glob("sweep-*.jsonl"):
        with suppress(OSError):
            if other != path and other.stat().st_mtime < time.time() - _CACHE_SECONDS:
                other.unlink()
