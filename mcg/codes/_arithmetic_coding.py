"""Compressing a message to bytes under a prior. This is a stored format.

Coupled with uniform bytes, the interval coupler is an arithmetic coder. The bytes are the start of
the middle point of the message's interval.
"""

import numpy as np

from mcg.codes._code import CHECK_BYTES, Code, Payload
from mcg.codes._text_code import code_for
from mcg.coupling import CouplerConfig
from mcg.priors import LanguageModel

_COUPLER = CouplerConfig("interval", seed=0)
_ANY_BYTE = np.full(256, 1 / 256)  # The uniform distribution.


def arithmetic_encode(
    payload: Payload, prior: LanguageModel, limit: int, *, with_check: bool
) -> bytes | None:
    """Return the fewest bytes that determine a message, if `limit` of them do.

    They are decoded as they are written, so they are known to be readable. Without `with_check`
    they stop before the message's check.
    """
    code, data = _code(prior), bytearray()
    symbols = code.encode(payload)
    encoder = _COUPLER.encoder(code.space(), symbols, lambda: 0.5)
    decoder = _COUPLER.decoder(code.space())
    while len(data) < limit:
        data.append(encoder.send(_ANY_BYTE))
        decoder.observe(_ANY_BYTE, data[-1])
        if decoder.candidate() is not None:
            return bytes(data)
        if not with_check and len(decoder.certain()) >= len(symbols) - CHECK_BYTES:
            return bytes(data)
    return None


def arithmetic_decode(data: bytes, prior: LanguageModel) -> tuple[Payload, bool]:
    """Undo `arithmetic_encode`, and say whether the message has its check and passes it."""
    code = _code(prior)
    decoder = _COUPLER.decoder(code.space())
    for byte in data:
        decoder.observe(_ANY_BYTE, byte)
    return code.decode(decoder.certain())


def _code(prior: LanguageModel) -> Code:
    return code_for(prior, _COUPLER)
