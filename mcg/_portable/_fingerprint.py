"""Short hashes that tell whether two machines hold the same thing."""

import hashlib
import json
from typing import Any

_HEX_DIGITS = 16  # A fingerprint guards against mistakes, and 64 bits are plenty for that.


def fingerprint_of(*parts: Any) -> str:
    """Hash JSON values and bytes. Each part follows its length, so no two lists run together."""
    digest = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else json.dumps(part, sort_keys=True).encode()
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()[:_HEX_DIGITS]
