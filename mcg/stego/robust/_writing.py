"""Writing robust text with a `LanguageModel`, and reading it back before it is returned."""

import operator
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice

from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import Key, Message
from mcg.codes.spinal import LabelledEncoder, read_labelled, safety_factor
from mcg.priors import LanguageModel, PriorLike, load_prior
from mcg.priors.models import Vocabulary
from mcg.stego._cover import writable_tokens
from mcg.stego._repetition import RepetitionDetector, RepetitionError
from mcg.stego.robust._format import code_of, pack
from mcg.stego.robust._observing import observe
from mcg.stego.robust._sampler import Sampler

_ATTEMPTS = 4  # A text that loops or cannot be read is written again, so many times in all.
_SAFETY_FACTOR = 2.0  # By default, a text has this many times the evidence that a reader needs.
_SENTENCE_ENDS = (b".", b"!", b"?", b'."', b'!"', b'?"')  # It then stops at one of these.
_MAX_SENTENCE_TOKENS = 60  # Or in the middle of a sentence that has grown this long.
# It stops in any case after so many tokens for each byte of the message and of its check.
_MAX_TOKENS_A_BYTE = 80
_CHECK_BYTES = 4


def write_robust(
    message: Message,
    key: Key | PathLike | None,
    model: PriorLike,
    tokens: int | None,
    progress: bool,
) -> str:
    """Return a text from which the message was read, of `tokens` tokens or else of plenty."""
    if tokens is not None and operator.index(tokens) < 1:
        raise McgError(f"tokens must be at least 1, not {tokens}")
    block = pack(message)
    encoder = LabelledEncoder(code_of(key), block)
    cover_model = load_prior(model)
    if cover_model is None:
        raise McgError("the cover must be a language model, not bytes")
    vocabulary = cover_model.predictor.vocabulary
    limit = tokens or _MAX_TOKENS_A_BYTE * (encoder.size + _CHECK_BYTES)
    faults: list[str] = []
    for _ in range(_ATTEMPTS):
        pieces = islice(_pieces(cover_model, encoder), limit)
        try:
            with tqdm(pieces, "Hiding", tokens, False, unit=" tokens", disable=not progress) as bar:
                data = b"".join(bar) if tokens else _until_plenty(bar, encoder, vocabulary)
        except RepetitionError as error:
            faults.append(str(error))
            continue
        text = data.decode()
        if read_labelled(encoder.code, observe(text, encoder.code, vocabulary)) == block:
            if faults:
                warnings.warn(
                    f"the text was written again, and can be read; in an earlier one, {faults[-1]}",
                    stacklevel=3,
                )
            return text
        faults.append(
            f"{limit:,} tokens carried too little for {encoder.size} bytes; "
            f"{'ask for more tokens, or ' if tokens else ''}raise the cover model's top-k, top-p "
            "or temperature"
        )
    raise McgError(f"none of {_ATTEMPTS} texts could be used: {max(faults, key=faults.count)}")


def _pieces(model: LanguageModel, encoder: LabelledEncoder) -> Iterator[bytes]:
    """Yield the bytes of one token after another, for ever or until the model loops."""
    predictor = model.predictor.fork()
    vocabulary, context = predictor.vocabulary, predictor.start
    writable = writable_tokens(vocabulary)
    sampler, detector = Sampler(encoder, vocabulary, model.random), RepetitionDetector()
    while True:
        masses = predictor.probabilities(context) * writable
        if not masses.any():
            raise McgError("the cover model has no token that is plain text")
        token = sampler.sample(predictor.truncated(masses))
        detector.add(vocabulary.readable[token])
        yield vocabulary.readable[token]
        context = predictor.extend(context, token)


def _until_plenty(
    pieces: Iterable[bytes], encoder: LabelledEncoder, vocabulary: Vocabulary
) -> bytes:
    """Join pieces up to the first end of a sentence at which the text has evidence to spare."""
    data, sentence_tokens = b"", 0
    for piece in pieces:
        data += piece
        sentence_tokens += 1
        if data.rstrip().endswith(_SENTENCE_ENDS) or sentence_tokens >= _MAX_SENTENCE_TOKENS:
            sentence_tokens = 0
            seen = observe(data.decode(), encoder.code, vocabulary)
            if safety_factor(encoder, seen) >= _SAFETY_FACTOR:
                break
    return data
