"""White space that editors and chat boxes change. It is listed here, as Unicode's lists change."""

# No-break spaces and those of other widths, which may be swapped with plain ones.
_OTHER_SPACES = [0xA0, 0x1680, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000]
# Characters of no width, which may be added or dropped.
_INVISIBLE = [0x180E, 0x200B, 0x2060, 0xFEFF]
# Tabs, line breaks and separators.
_BREAKS = [*range(0x09, 0x0E), *range(0x1C, 0x20), 0x85, 0x2028, 0x2029]
# All that is ignored at either end of a text.
_TRIMMED = "".join(map(chr, [0x20, *_OTHER_SPACES, *_INVISIBLE, *_BREAKS]))
# Control characters other than tab and line feed, and the marks of an encoding or of its failure.
_CONTROLS = {*range(0x20), *range(0x7F, 0xA0), 0x2028, 0x2029, 0xFEFF, 0xFFFD} - {0x09, 0x0A}

PLAIN_WHITE_SPACE = b" \t\n"
"""The white space that a cover of any format may hold."""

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
