"""Reading a cover text. It has no header, so each format is tried, the newest first."""

from collections.abc import Callable, Iterator

import numpy as np
from tqdm import tqdm

from mcg._errors import McgError
from mcg.codes import Message, VerifyingDecoder
from mcg.coupling import allows
from mcg.stego._cover import Cover
from mcg.stego._white_space import as_written, trimmed
from mcg.stego._writing import CoverWriter, Scheme

_Support = tuple[np.ndarray, np.ndarray]  # A channel's possible bytes, and their masses.


def read_cover(text: str, schemes_for: Callable[[int], list[Scheme]], progress: bool) -> Message:
    """Return a cover's verified message. `schemes_for` takes a format version."""
    faults, rejected = [], 0
    for scheme, cover, data in _attempts(text, schemes_for):
        decoder = VerifyingDecoder(scheme.code, scheme.config, rejected)  # One bound for all.
        supports = _follow(cover, decoder, data, progress)
        rejected = decoder.rejected
        if len(supports) < len(data):
            position = len(data[: len(supports)].decode(errors="ignore")) + 1
            fault = (
                f"the cover model cannot have written character {position}: the text was edited, "
                "or the model, its prompt, its top-k or its top-p differs from the sender's"
            )
        elif decoder.symbols is None:
            secret = "key" if scheme.key else "prior (or a missing key)"
            fault = (
                f"no message found: the text was cut or edited, or the {secret}, the cover model, "
                "a prompt or the coupler differs from the sender's"
            )
        elif _reproduces(CoverWriter(scheme, decoder.symbols), supports, data):
            return decoder.guess().message
        else:
            fault = "the end of the text was edited"
        how_far = decoder.symbols is not None, len(supports) - len(data)
        faults.append((how_far, fault))
    _, furthest_fault = max(faults, key=lambda entry: entry[0])
    raise McgError(furthest_fault)


def _attempts(
    text: str, schemes_for: Callable[[int], list[Scheme]]
) -> Iterator[tuple[Scheme, Cover, bytes]]:
    """Yield each way in which the text may have been written, with the bytes that it then had."""
    [scheme] = schemes_for(2)
    cover = Cover(scheme.model, version=2)
    body = trimmed(text).encode(errors="replace")
    indent = bytes(cover.text)
    yield scheme, cover, body
    for scheme in schemes_for(1):
        for data in dict.fromkeys([as_written(text).encode(errors="replace"), indent + body]):
            yield scheme, Cover(scheme.model, version=1), data


def _follow(cover: Cover, decoder: VerifyingDecoder, data: bytes, progress: bool) -> list[_Support]:
    """Show the decoder each byte, up to the first that the model cannot have written."""
    supports: list[_Support] = []
    for byte in tqdm(data, "Revealing", unit="B", leave=False, disable=not progress):
        channel = cover.probabilities()
        if not allows(channel, byte):
            break
        supports.append((channel.nonzero()[0].astype(np.uint8), channel[channel > 0]))
        decoder.observe(channel, byte)
        cover.append(byte)
    return supports


def _reproduces(writer: CoverWriter, supports: list[_Support], data: bytes) -> bool:
    """Write the text again. The last words carry no message, so only this detects edits there."""
    for (values, masses), byte in zip(supports, data, strict=True):
        channel = np.zeros(256)
        channel[values] = masses
        if writer.finished or writer.write(channel) != byte:
            return False
    return writer.finished
