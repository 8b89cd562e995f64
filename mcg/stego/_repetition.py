"""Noticing that a language model has fallen into a loop.

Under truncated sampling, each repeat of a phrase or of a blank line makes the next one likelier
(Holtzman et al., 2020). Such text carries almost no information, and no person would write it.
A loop is taken to be a long run of bytes in which every n-gram has come at least twice before.
That needs no period, so it also catches a loop that mixes a few phrases. In a small alphabet
n-grams repeat by chance, so the run must also carry little information.
"""

from collections import Counter, deque

from mcg._utils.errors import McgError

_GRAM_BYTES = 12  # About two words.
_EARLIER_COPIES = 2  # Ordinary text may quote itself once.
_WINDOW_BYTES = 4000  # Only copies within so many bytes count.
_MIN_LOOP_BYTES = 70  # With the n-gram's own bytes, this allows a ruled line of 80 characters.
_MAX_LOOP_BITS = 2.0  # A run starts afresh once it has carried so much information.
# A loop must also be this share of the text. Otherwise a very long text could never be finished.
_MIN_LOOP_SHARE = 0.05


class RepetitionError(McgError):
    """The cover model is repeating itself."""


class RepetitionDetector:
    """Follows a text as it is written."""

    def __init__(self) -> None:
        self._gram = b""  # The latest bytes.
        self._window: deque[bytes] = deque()  # The latest n-grams, in order.
        self._counts: Counter[bytes] = Counter()  # Of those.
        self._length = 0  # Of the text, in bytes.
        self._run = 0  # How many of the latest bytes each ended a repeated n-gram.
        self._run_bits = 0.0  # Their information.

    def add(self, data: bytes, bits: float = 0.0) -> None:
        """Take in the next bytes and their information. Raise `RepetitionError` at a loop."""
        self._run_bits += bits
        for byte in data:
            self._length += 1
            self._gram = (self._gram + bytes([byte]))[-_GRAM_BYTES:]
            self._run += 1
            if self._counts[self._gram] < _EARLIER_COPIES or self._run_bits > _MAX_LOOP_BITS:
                self._run, self._run_bits = 0, 0.0
            self._remember(self._gram)
            if self._run >= max(_MIN_LOOP_BYTES, _MIN_LOOP_SHARE * self._length):
                sample = self._gram.decode(errors="ignore")
                raise RepetitionError(
                    f"the cover model is repeating itself (at {sample!r}), "
                    "so its text has almost no entropy; raise its top-k, top-p or temperature, or "
                    "give it another prompt"
                )

    def _remember(self, gram: bytes) -> None:
        self._window.append(gram)
        self._counts[gram] += 1
        if len(self._window) > _WINDOW_BYTES:
            oldest = self._window.popleft()
            self._counts[oldest] -= 1
            if not self._counts[oldest]:
                del self._counts[oldest]
