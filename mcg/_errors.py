"""The errors that users are meant to see."""


class McgError(ValueError):
    """Bad input. The text is one line that names the cause."""


def first_line(error: BaseException) -> str:
    """Shorten a library's error so that it fits inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__
