"""Writing a cover text around a message, and reading the message back."""

from functools import partial

from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import showing_progress
from mcg.codes import FORMAT_VERSION, Key, Message, Payload
from mcg.coupling import CouplerLike
from mcg.priors import PriorLike
from mcg.priors.models import ignoring_adapters
from mcg.stego._reading import read_cover
from mcg.stego._scheme import Scheme
from mcg.stego._writing import write_cover
from mcg.stego.robust import read_robust, write_robust


def hide(
    message: Message,
    key: Key | PathLike | None = None,
    *,
    model: PriorLike = None,
    prior: PriorLike = None,
    coupler: CouplerLike = "arimec",
    block_bits: int = 8,
    progress: bool = False,
    robust: bool = False,
    tokens: int | None = None,
) -> str:
    """Return generated text that carries a message. `reveal` needs the same options.

    With a key, the message is encrypted, and the text is distributed as the cover model's own.
    Without one there is no secrecy: anyone with the models can read the message.

    Args:
        message: Up to 1 MiB.
        key: A `Key` or its file.
        model: The cover model: a name, or a `mcg.priors.LanguageModel` with its settings.
        prior: The message's model in the same forms, or "bytes". With a key, the message is
            compressed only if one is given, and the text's length then tells how well it was.
        coupler: "arimec", "arimec-exact", "interval", "fimec", or a `mcg.coupling.Coupler`.
        block_bits: The size of a ciphertext's symbols, which are FIMEC's components.
        progress: Show a progress bar on standard error.
        robust: Write a text that survives edits, and is read without the model. This needs a key,
            holds up to 64 bytes, and has weaker secrecy.
        tokens: The length of a robust text. By default, it has twice the evidence that is needed.

    Raises:
        McgError: The cover model keeps repeating itself. With a key, it has had ten tries.
    """
    if robust:
        _check_robust(prior, coupler, block_bits)
        with showing_progress(progress):
            return write_robust(message, key, model, tokens, progress)
    if tokens is not None:
        raise McgError("only robust text has a chosen length, so --tokens needs --robust")
    payload = Payload.of(message)
    with showing_progress(progress):
        [scheme] = Scheme.variants(key, model, prior, coupler, block_bits, FORMAT_VERSION)
        steps = write_cover(scheme, payload)
        text = next(steps).text  # The message is scored first, under a clock of its own.
    with tqdm(desc="Hiding", unit="B", leave=False, disable=not progress) as bar:
        for step in steps:
            text = step.text
            bar.update(len(text) - bar.n)
    return text.decode()


def reveal(
    text: str,
    key: Key | PathLike | None = None,
    *,
    model: PriorLike = None,
    prior: PriorLike = None,
    coupler: CouplerLike = "arimec",
    block_bits: int = 8,
    progress: bool = False,
    robust: bool = False,
) -> Message:
    """Return the verified message in a cover text. The options are those given to `hide`.

    Line endings, a byte-order mark, no-break spaces and white space at either end do not matter.
    A `robust` text may be edited too. Only its model's tokenizer is loaded, and `model` may also be
    a tokenizer of transformers or tokenizers.

    Raises:
        McgError: The key, a model or an option is wrong, or the text was edited.
    """
    if not isinstance(text, str):
        raise TypeError(f"a cover text is str, not {type(text).__name__}")
    if robust:
        _check_robust(prior, coupler, block_bits)
        with showing_progress(progress):
            return read_robust(text, key, model)
    schemes_for = partial(Scheme.variants, key, model, prior, coupler, block_bits)
    with showing_progress(progress), ignoring_adapters():
        return read_cover(text, schemes_for, progress)


def _check_robust(prior: PriorLike, coupler: CouplerLike, block_bits: int) -> None:
    if prior is not None or coupler != "arimec" or block_bits != 8:
        raise McgError("robust text has no prior, coupler or block bits, so leave those out")
