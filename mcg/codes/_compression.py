"""General compressors, for messages that no language model predicts. Their ids are stored."""

import zlib
from contextlib import suppress
from importlib import import_module
from typing import Any

from mcg._utils.errors import McgError
from mcg.codes._code import MAX_MESSAGE_BYTES

STORED = 0  # The bytes as they are.
DEFLATE = 1  # It has the least overhead, so it suits short messages.
BZIP2 = 2  # It suits long tables and text.
XZ = 3  # It finds repeats that lie far apart.
_RAW_DEFLATE = -15  # No header and no checksum, since the message has its own.


def compress(data: bytes) -> tuple[int, bytes]:
    """Return the method that leaves the fewest bytes, and those bytes."""
    forms = {STORED: data, DEFLATE: zlib.compress(data, 9, _RAW_DEFLATE)}
    with suppress(ImportError):  # Python can be built without either.
        forms[BZIP2] = import_module("bz2").compress(data)
    with suppress(ImportError):
        lzma = import_module("lzma")
        forms[XZ] = lzma.compress(data, **_raw_xz(lzma))
    return min(forms.items(), key=lambda form: len(form[1]))


def decompress(method: int, packed: bytes) -> bytes:
    """Undo `compress`, as far as `packed` goes and up to the limit on a message."""
    if method == STORED:
        return packed
    try:
        library = import_module({DEFLATE: "zlib", BZIP2: "bz2", XZ: "lzma"}[method])
    except ImportError as error:
        raise McgError(f"the message is compressed, and this Python lacks {error.name}") from error
    decompressor: Any
    if method == XZ:
        decompressor, error_type = library.LZMADecompressor(**_raw_xz(library)), library.LZMAError
    elif method == BZIP2:
        decompressor, error_type = library.BZ2Decompressor(), OSError
    else:
        decompressor, error_type = zlib.decompressobj(_RAW_DEFLATE), zlib.error
    try:
        return decompressor.decompress(packed, MAX_MESSAGE_BYTES)
    except error_type:
        return b""


def _raw_xz(lzma: Any) -> dict[str, Any]:
    """LZMA2 without xz's container, which takes about 60 bytes."""
    stream = {"id": lzma.FILTER_LZMA2, "preset": 9, "dict_size": MAX_MESSAGE_BYTES}
    return {"format": lzma.FORMAT_RAW, "filters": [stream]}
