"""A sweep's finished games, a line each, so that an interrupted sweep carries on."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import cache_folder, read_bytes
from mcg.envs import GameSpec
from mcg.eval._trial import Outcome

# Marks a file as a journal, and gives its format.
_FIRST_LINE = b'{"mcg_journal": 1}'


class Journal:
    """Outcomes by a key that hashes all that decides them. Without a path it is only in memory."""

    def __init__(self, path: Path | None, outcome_type: Callable[..., Any] = Outcome) -> None:
        self.outcomes: dict[str, Any] = {}
        self._path = path
        self._games: dict[str, str] = {}
        self._unwritten = b""
        data = read_bytes(path) if path and path.exists() else b""
        if not data:
            self._append(_FIRST_LINE)
        elif not data.startswith(_FIRST_LINE):
            raise McgError(f"{path} is not a sweep's journal; choose another path")
        for line in data.splitlines()[1:]:
            with suppress(ValueError, TypeError):  # A line that a crash cut short is played again.
                entry = json.loads(line)
                if isinstance(entry, dict):
                    self._games |= entry
                else:
                    key, *outcome = entry
                    self.outcomes[key] = outcome_type(*outcome)

    def suffix_for(self, game: GameSpec, fingerprint: str) -> str:
        """Return what to add to keys, so that two games under one id share no outcome.

        The first to be played here keeps the plain keys.
        """
        name = fingerprint_of(game.environment, repr(game.options))
        if name not in self._games:
            self._unwritten = b"\n" + json.dumps({name: fingerprint}).encode()
        return "" if self._games.setdefault(name, fingerprint) == fingerprint else fingerprint

    def add(self, key: str, outcome: tuple[Any, ...]) -> None:
        self.outcomes[key] = outcome
        self._append(self._unwritten + b"\n" + json.dumps([key, *outcome]).encode())
        self._unwritten = b""

    def _append(self, data: bytes) -> None:
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                file.write(data)
        except OSError as error:
            raise McgError(f"cannot write the journal {self._path}: {error.strerror}") from error


def cached_journal(name: str) -> Path | None:
    """Return a journal's path in the user's cache, if there is one. A damaged file is removed."""
    folder = cache_folder()
    if folder is None:
        return None
    path = folder / f"sweep-{name}.jsonl"
    if path.exists() and not read_bytes(path).startswith(_FIRST_LINE):
        path.unlink()
    return path
