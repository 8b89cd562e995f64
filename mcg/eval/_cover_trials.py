"""Whole keyed covers, each written, saved and read again, with what it used of its model."""

import copy
import math
import secrets
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from mcg._portable import Floats, entropy
from mcg._utils.errors import McgError
from mcg.codes import FORMAT_VERSION, Payload
from mcg.coupling import CouplerLike
from mcg.eval._batching import batched_trials
from mcg.eval._statistics import Row
from mcg.priors import LanguageModel
from mcg.priors.models import Context, Predictor
from mcg.stego import Key, Scheme, reveal, write_cover

_BLOCK_BITS = 8  # The default of `hide`, so that a symbol of the ciphertext is a byte.
_TOKENS_A_BYTE = 3  # About how many tokens a byte of ciphertext takes, for sizing a batch.


def cover_trials(
    models: Sequence[LanguageModel],
    coupler: CouplerLike = "interval",
    *,
    size: int = 16,
    timed: bool = False,
) -> Iterator[Row]:
    """Hide `size` random bytes under each model, and reveal them from a saved file.

    Keys and nonces are random, as in `mcg.stego.hide`, so no two runs give the same texts.

    Args:
        models: One for each trial, such as one model with many prompts.
        coupler: In any form that `hide` takes.
        size: Of each message, in bytes.
        timed: Run one trial at a time, and time it. Otherwise they share forward passes.

    Yields:
        A row for each trial, as it finishes. It has the model's `index`, whether the message was
        `read`, the `message_bits` and `ciphertext_bits`, the `restarts` after loops, the text's
        `tokens`, and the forward `passes` that wrote it. Up to the byte that completes the message,
        it has the `carrying_tokens`, their `information_bits`, and `entropy_bits`, which adds up
        each step's entropy. If timed, it has the CPU time of writing and reading, `hide_seconds`
        and `reveal_seconds`, and the model's part of the first, `model_seconds`. The passes and the
        times leave out the prompt and any abandoned text.
    """
    length = _TOKENS_A_BYTE * size
    slots = 1 if timed else min((each.predictor.batch_size(length) for each in models), default=1)

    def trial(index: int) -> Row:
        return _trial(models[index], coupler, secrets.token_bytes(size))

    for index, row in batched_trials(trial, range(len(models)), slots):
        kept = {key: value for key, value in row.items() if timed or not key.endswith("_seconds")}
        yield {"index": index, **kept}


class _Stopwatch:
    """Times the writing or reading of one text, from the end of the pass over its prompt."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.passes, self.model_seconds = 0, 0.0
        self._started = time.process_time()

    def seconds(self) -> float:
        return time.process_time() - self._started


class _TimedPredictor(Predictor):
    """Reports its forward passes, and those of its forks, to a stopwatch."""

    def __init__(self, like: Predictor, stopwatch: _Stopwatch) -> None:
        super().__init__(like.checkpoint, like.prompt, like.temperature, like.top_k, like.top_p)
        self._stopwatch = stopwatch

    def fork(self) -> Predictor:
        return _TimedPredictor(self, self._stopwatch)

    def probabilities(self, context: Context) -> Floats:
        started = time.process_time()
        masses = super().probabilities(context)
        self._stopwatch.passes += 1
        self._stopwatch.model_seconds += time.process_time() - started
        if context is self.start:
            self._stopwatch.restart()
        return masses


def _trial(model: LanguageModel, coupler: CouplerLike, message: bytes) -> Row:
    key, payload, stopwatch = Key.generate(), Payload.of(message), _Stopwatch()
    model = copy.copy(model)
    model.predictor = _TimedPredictor(model.predictor, stopwatch)
    [scheme] = Scheme.variants(key, model, None, coupler, _BLOCK_BITS, FORMAT_VERSION)

    steps = [(step, len(step.text)) for step in write_cover(scheme, payload)]
    last, _ = steps[-1]
    row: Row = {
        "hide_seconds": stopwatch.seconds(),
        "model_seconds": stopwatch.model_seconds,
        "passes": stopwatch.passes,
    }
    row["read"] = _read_from_a_file(last.text.decode(), key, model, coupler) == message
    row["reveal_seconds"] = stopwatch.seconds()

    carrying = [it for it in steps if it[0].attempt == last.attempt and not it[0].is_tail]
    _, carrying_bytes = carrying[-1]
    return row | {
        "message_bits": 8 * len(message),
        "ciphertext_bits": _BLOCK_BITS * len(scheme.code.encode(payload)),
        "restarts": last.attempt,
        "tokens": _token_count(model, last.text),
        "carrying_tokens": _token_count(model, last.text[:carrying_bytes]),
        "information_bits": -sum(math.log2(step.channel[step.symbol]) for step, _ in carrying),
        "entropy_bits": sum(entropy(step.channel) for step, _ in carrying),
    }


def _read_from_a_file(
    text: str, key: Key, model: LanguageModel, coupler: CouplerLike
) -> str | bytes | None:
    with TemporaryDirectory() as folder:
        path = Path(folder, "cover.txt")
        path.write_text(text, "utf-8")
        try:
            return reveal(path.read_text("utf-8"), key, model=model, coupler=coupler)
        except McgError:
            return None


def _token_count(model: LanguageModel, text: bytearray) -> int:
    return len(model.predictor.vocabulary.encode(bytes(text)) or text)
