"""How large a sweep may be. The command asks before it imports anything slow."""

from collections.abc import Sequence
from typing import Any

from mcg._utils.errors import McgError

_MAX_GAMES = 10**7  # In all rows. Their outcomes are held in memory.
_MAX_TOKENS = 2**20  # As many as `mcg send` takes bytes.


def check_games(games: int) -> None:
    """Refuse a number of games, for one row or for all, that a sweep cannot play."""
    if games < 1:
        raise McgError(f"games must be at least 1, not {games}")
    if games > _MAX_GAMES:
        raise McgError(f"{games:,} games are over the limit of {_MAX_GAMES:,} for one sweep")


def checked_lengths(tokens: Sequence[Any]) -> list[int]:
    """Return the lengths of messages as integers, if a sweep can send them."""
    lengths = list(map(int, tokens))
    if max(lengths, default=0) > _MAX_TOKENS:
        raise McgError(f"{max(lengths):,} tokens are over the limit of {_MAX_TOKENS:,}")
    if min(lengths, default=0) < 1 or lengths != list(map(float, tokens)):
        raise McgError("tokens must be at least 1, and whole")
    return lengths
