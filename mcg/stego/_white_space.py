"""White space that editors and chat boxes change. It is listed here, as Unicode's lists change."""

_OTHER_SPACES = [0xA0, 0x1680, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000]
_INVISIBLE = [0x180E, 0x200B, 0x2060, 0xFEFF]
_BREAKS = [*range(0x09, 0x0E), *range(0x1C, 0x20), 0x85, 0x2028, 0x2029]
_TRIMMED = "".join(map(chr, [0x20, *_OTHER_SPACES, *_INVISIBLE, *_BREAKS]))

PLAIN_WHITE_SPACE = b" \t\n"
_CONTROLS = {*range(0x20), *range(0x7F, 0xA0), 0x2028, 0x2029, 0xFEFF, 0xFFFD} - {0x09, 0x0A}
FRAGILE = {1: _CONTROLS, 2: _CONTROLS | {*_OTHER_SPACES, *_INVISIBLE}}
"""The characters that a cover of each format never holds."""


def trimmed(text: str) -> str:
    """Return a text without white space at its ends, and with plain spaces and line ends inside."""
    return _line_feeds(text).strip(_TRIMMED).translate(dict.fromkeys(_OTHER_SPACES, " "))


def as_written(text: str) -> str:
    """Undo only what format 1 allowed for, since its covers may hold any white space."""
    return _line_feeds(text).removeprefix("\ufeff").rstrip(PLAIN_WHITE_SPACE.decode())


def _line_feeds(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
