"""Reading a cover text. It has no header, so each format is tried, the newest first."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.codes import Message, VerifyingDecoder
from mcg.coupling import allows
from mcg.stego._cover import OTHER, Cover
from mcg.stego._scheme import Scheme
from mcg.stego._white_space import as_written, trimmed
from mcg.stego._writing import CoverWriter


class _Step(NamedTuple):
    """A symbol of the text, and its channel without the zeros, which would fill the memory."""

    symbol: int
    size: int  # Of the whole channel.
    support: np.ndarray  # The symbols that have mass. Shape (possible,).
    masses: Floats  # Shape (possible,).


def read_cover(text: str, schemes_for: Callable[[int], list[Scheme]], progress: bool) -> Message:
    """Return a cover's verified message. `schemes_for` takes a format version."""
    faults, rejected = [], 0
    for scheme, cover, data in _attempts(text, schemes_for):
        decoder = VerifyingDecoder(scheme.code, scheme.config, rejected)  # One bound for all.
        steps = _follow(cover, decoder, data, progress)
        rejected = decoder.rejected
        followed = sum(step.symbol != OTHER for step in steps)
        if followed < len(data):
            position = len(data[:followed].decode(errors="ignore")) + 1
            fault = (
                f"the cover model cannot have written character {position}: the text was edited, "
                "or the model, its prompt, its top-k or its top-p differs from the sender's"
            )
        elif decoder.symbols is None:
            secret = "key" if scheme.key else "prior (or a missing key)"
            fault = (
                f"no message found: the text was cut or edited, or the {secret}, the cover model, "
                "its top-k or top-p, a prompt or the coupler differs from the sender's"
            )
        elif _reproduces(CoverWriter(scheme, decoder.symbols), steps):
            return scheme.message(decoder.symbols)
        else:
            fault = "the end of the text was edited"
        if scheme.key and decoder.symbols is None:
            fault += "; a text that was hidden with --robust is read with that too"
        how_far = decoder.symbols is not None, followed - len(data)
        faults.append((how_far, fault))
    _, furthest_fault = max(faults, key=lambda entry: entry[0])
    raise McgError(furthest_fault)


def _attempts(
    text: str, schemes_for: Callable[[int], list[Scheme]]
) -> Iterator[tuple[Scheme, Cover, bytes]]:
    """Yield each way in which the text may have been written, with the bytes that it then had."""
    [scheme] = schemes_for(2)  # Format 3 has the same codes.
    cover = Cover(scheme.model, version=3)
    body = trimmed(text).encode(errors="replace")
    indent = bytes(cover.text)
    yield scheme, cover, body
    if cover.defers:
        yield scheme, Cover(scheme.model, version=2), body
    for scheme in schemes_for(1):
        for data in dict.fromkeys([as_written(text).encode(errors="replace"), indent + body]):
            yield scheme, Cover(scheme.model, version=1), data


def _follow(cover: Cover, decoder: VerifyingDecoder, data: bytes, progress: bool) -> list[_Step]:
    """Show the decoder each symbol, up to the first that the model cannot have written."""
    steps: list[_Step] = []
    for byte in tqdm(data, "Revealing", unit="B", leave=False, disable=not progress):
        symbol = OTHER
        while symbol == OTHER:
            channel, symbol = cover.probabilities(), cover.symbol_for(byte)
            if not allows(channel, symbol):
                return steps
            support = channel.nonzero()[0]
            steps.append(_Step(symbol, len(channel), support.astype(np.uint16), channel[support]))
            decoder.observe(channel, symbol)
            cover.append(symbol)
    return steps


def _reproduces(writer: CoverWriter, steps: list[_Step]) -> bool:
    """Write the text again. The last words carry no message, so only this detects edits there."""
    for step in steps:
        channel = np.zeros(step.size)
        channel[step.support] = step.masses
        if writer.finished or writer.write(channel) != step.symbol:
            return False
    return writer.finished
