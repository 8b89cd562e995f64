"""Cover texts of formats 1 and 2. A cover has no header, so a reader tries each.

Format 2 defers no forward pass. Format 1 also has older codes, spells tokens with their word marks,
may hold any white space, and carries information from its first byte.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from mcg.priors.models import Vocabulary
from mcg.stego._channel import CONTROLS, PLAIN_WHITE_SPACE, Cover, Tokens, line_feeds
from mcg.stego._exact import Reading, Scheme


def older_readings(
    text: str, newest: list[Reading], schemes_for: Callable[[int], Iterable[Scheme]]
) -> Iterator[Reading]:
    """Yield what to try after the `newest` readings. `schemes_for` takes a version of the codes."""
    for scheme, cover, data in newest:
        if cover.defers:
            yield Reading(scheme, Cover(scheme.model, may_defer=False), data)
    as_written = line_feeds(text).removeprefix("\ufeff").rstrip(PLAIN_WHITE_SPACE.decode())
    _, cover, body = newest[0]
    indent = cover.text.removesuffix(cover.text.lstrip(PLAIN_WHITE_SPACE))  # If it was trimmed.
    for scheme in schemes_for(1):
        for data in dict.fromkeys([as_written.encode(errors="replace"), bytes(indent) + body]):
            yield Reading(scheme, Format1Cover(scheme.model, may_defer=False), data)


class Format1Cover(Cover):
    """The channel of format 1."""

    @staticmethod
    @lru_cache(maxsize=2)
    def tokens_of(vocabulary: Vocabulary) -> Tokens:
        return Tokens.of(vocabulary.pieces, CONTROLS)

    def _append_leading_space(self) -> None:
        pass
