"""One way to split a text into tokens, and the tokens that may come next in it.

With a whole vocabulary a parse starts with tens of thousands of candidates, so the loops over them
are compiled. The order of their operations is part of the covers' format.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcg._portable import Floats, kernel
from mcg.priors.models import Context

# Unsigned, so that compiled code need not allow for negative indices, and small, for the cache.
_Indices = NDArray[np.uint32]


class TokenBytes(NamedTuple):
    """Each token's bytes are `data[starts[token]:stops[token]]`."""

    data: np.ndarray  # Shape (bytes,).
    starts: _Indices  # Shape (vocabulary,).
    stops: _Indices  # Shape (vocabulary,).

    @classmethod
    def of(cls, pieces: list[bytes]) -> "TokenBytes":
        edges = np.cumsum([0, *map(len, pieces)], dtype=np.uint32)
        return cls(np.frombuffer(b"".join(pieces), np.uint8), edges[:-1], edges[1:])


class Parse:
    """One tokenisation of the text: whole tokens, then `offset` bytes of any of `tokens`.

    Attributes:
        context: What the model sees after the whole tokens.
        byte_masses: The joint probability of this parse and each next byte. Shape (256,).
    """

    def __init__(
        self, spelling: TokenBytes, context: Context, offset: int, tokens: _Indices, masses: Floats
    ) -> None:
        self.context = context
        self._spelling, self._offset = spelling, offset
        self._tokens = tokens  # Shape (candidates,).
        self._masses = masses  # Of this parse and each token, jointly. Shape (candidates,).
        self.byte_masses = _byte_masses(spelling.data, spelling.starts, offset, tokens, masses)

    @classmethod
    def begin(
        cls, spelling: TokenBytes, context: Context, weights: Floats, mass: float, evidence: float
    ) -> "Parse":
        """Share `mass / evidence` among next tokens, by `weights` of shape (vocabulary,)."""
        return cls(spelling, context, 0, *_shared_out(weights, mass, evidence))

    def after(self, byte: int, evidence: float) -> tuple["Parse", list[tuple[int, float]]]:
        """Split the tokens that go on with `byte`.

        Returns:
            The parse of those that have more bytes, with its masses divided by `evidence`, and
            each token that ends here, with its mass as it was.
        """
        tokens, masses, ended = _matches(
            *self._spelling, self._offset, self._tokens, self._masses, byte, evidence
        )
        finished = [(self._tokens.item(index), self._masses.item(index)) for index in ended]
        return Parse(self._spelling, self.context, self._offset + 1, tokens, masses), finished


@kernel
def _byte_masses(
    data: np.ndarray, starts: _Indices, offset: int, tokens: _Indices, masses: Floats
) -> Floats:
    byte_masses, rest = np.zeros(256), data[offset:]
    for index in range(len(tokens)):
        byte_masses[rest[starts[tokens[index]]]] += masses[index]
    return byte_masses


@kernel
def _shared_out(weights: Floats, mass: float, evidence: float) -> tuple[_Indices, Floats]:
    tokens, masses = np.empty(len(weights), np.uint32), np.empty(len(weights))
    count, whole = 0, 0.0
    for token in range(len(weights)):
        if weights[token] != 0.0:
            tokens[count], masses[count] = token, weights[token]
            whole += weights[token]
            count += 1
    masses = masses[:count]
    for index in range(len(masses)):
        masses[index] = masses[index] / whole * mass / evidence
    return tokens[:count], masses


@kernel
def _matches(
    data: np.ndarray,
    starts: _Indices,
    stops: _Indices,
    offset: int,
    tokens: _Indices,
    masses: Floats,
    byte: int,
    evidence: float,
) -> tuple[_Indices, Floats, _Indices]:
    """Return the tokens that go on past `byte`, their masses, and the indices of those that end."""
    indices, found = np.empty(len(tokens), np.uint32), 0
    rest = data[offset:]
    for index in range(len(tokens)):
        indices[np.uint32(found)] = index  # Always, since a branch here would be mispredicted.
        found += rest[starts[tokens[index]]] == byte

    kept_tokens, kept_masses = np.empty(found, np.uint32), np.empty(found)
    kept, ended = 0, 0
    for place in range(found):
        index = indices[place]
        token = tokens[index]
        if starts[token] + offset + 1 == stops[token]:
            indices[ended] = index
            ended += 1
        else:
            kept_tokens[kept], kept_masses[kept] = token, masses[index] / evidence
            kept += 1
    return kept_tokens[:kept], kept_masses[:kept], indices[:ended]
