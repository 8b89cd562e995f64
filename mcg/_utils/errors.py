"""The errors that users are meant to see."""

import difflib


class McgError(ValueError):
    """Bad input. The text is one line that names the cause."""


def first_line(error: BaseException) -> str:
    """Shorten a library's error so that it fits inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def suggestion(word: str, choices: list[str]) -> str:
    """Return " (did you mean ...?)" if a choice is close to `word`, and otherwise nothing."""
    close = difflib.get_close_matches(word, choices, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def missing_extra(user: object, extra: str) -> McgError:
    """Build the error for a `user`, such as "video", that needs an optional dependency."""
    return McgError(f'{user} needs an extra: pip install "markov-coding-games[{extra}]"')
