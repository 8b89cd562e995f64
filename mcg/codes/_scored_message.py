"""The language model's predictions along a sender's message, so that each is computed once.

A sender scores its message to choose the symbols, and its coupler then asks for the same
predictions. Under ARIMEC it also follows the receiver into wrong branches, one forward pass each.
Such a pass waits for memory, so a second text in it is almost free. That place goes to the next
*rival*: a likely token that the message does not have, into which the receiver may stray.
"""

import sys
from collections import deque

from mcg._portable import Floats
from mcg.priors.models import Context, Predictor, SnappedRow

# The predictions along a message may take this much memory. Any later ones are computed again.
_KEPT_BYTES = 2**28
# A rival has at least this probability. There are then about as many rivals as passes.
_MIN_RIVAL_PROBABILITY = 0.15


class ScoredMessage:
    """Gives the predictor's rows. It changes only when they are computed, and never their bits."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._rows: dict[tuple[int, ...], SnappedRow] = {}  # By the tokens of their contexts.
        self._rivals: deque[tuple[int, Context]] = deque()  # Each one's position, and what follows.
        self._room = _KEPT_BYTES

    def keep(self, context: Context, token: int, masses: Floats) -> None:
        """Note the message's next token, and the masses of the likely ones, shape (vocabulary,)."""
        row = self._predictor.snapped(context)
        self._room -= row.nbytes + sys.getsizeof(context.tokens)
        if self._room < 0:
            return
        self._rows[context.tokens] = row
        for rival in (masses >= _MIN_RIVAL_PROBABILITY).nonzero()[0].tolist():
            if rival != token:
                self._rivals.append((context.position, self._predictor.extend(context, rival)))

    def snapped(self, context: Context) -> SnappedRow:
        """Return the prediction at any context, on the message's path or off it."""
        rivals = self._rivals
        if context.tokens in self._rows:
            while rivals and rivals[0][0] < context.position:  # The coupler has passed those.
                rivals.popleft()
            return self._rows[context.tokens]
        while rivals and not self._predictor.has_cached(context):
            _, rival = rivals.popleft()
            if rival.tokens != context.tokens and not self._predictor.has_cached(rival):
                self._predictor.prefetch(context, rival)
        return self._predictor.snapped(context)
