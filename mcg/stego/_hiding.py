"""Writing a cover text around a message, and reading the message back."""

from collections.abc import Iterator
from itertools import product

from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import showing_progress
from mcg.codes import Key, Message, Payload, as_key
from mcg.coupling import CouplerConfig, CouplerLike
from mcg.priors import BYTES, PriorLike, load_prior
from mcg.stego._channel import Cover, cover_model, trimmed
from mcg.stego._exact import CODE_VERSION, Reading, Scheme, read_cover, write_cover
from mcg.stego._robust import read_robust, write_robust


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
        block_bits: The size of a symbol where bytes are sent: with a key, "bytes" or FIMEC.
        progress: Show a progress bar on standard error.
        robust: Write a text that survives edits, and is read without the model. This needs a key,
            holds up to 64 bytes, and has weaker secrecy.
        tokens: The length of a robust text. By default, it has twice the evidence that is needed.

    Raises:
        McgError: An option can have no effect, or the cover model keeps repeating itself.
    """
    if robust:
        _check_robust(prior, coupler, block_bits)
        with showing_progress(progress):
            return write_robust(message, key, model, tokens, progress)
    if tokens is not None:
        raise McgError("only robust text has a chosen length, so --tokens needs --robust")
    payload, config = Payload.of(message), CouplerConfig(coupler).for_steganography()
    if key is None:
        _check_keyless(prior, config, block_bits)
    key = as_key(key)
    with showing_progress(progress):
        prior = load_prior(_prior_under(key, prior))
        scheme = Scheme.of(key, cover_model(model), prior, config, block_bits)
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
    config = CouplerConfig(coupler).for_steganography()
    with showing_progress(progress):
        return read_cover(_readings(text, as_key(key), model, prior, config, block_bits), progress)


def _readings(
    text: str,
    key: Key | None,
    model: PriorLike,
    prior: PriorLike,
    config: CouplerConfig,
    block_bits: int,
) -> Iterator[Reading]:
    """Yield each way in which a text may have been written, the newest format first."""
    from mcg._legacy.covers import older_readings
    from mcg._legacy.priors import prior_readings

    def schemes_for(version: int) -> list[Scheme]:
        models = [cover_model(each or BYTES) for each in prior_readings(model, version)]
        priors = prior_readings(_prior_under(key, prior), version)
        return [
            Scheme.of(key, *pair, config, block_bits, version) for pair in product(models, priors)
        ]

    body = trimmed(text).encode(errors="replace")
    newest = [Reading(scheme, Cover(scheme.model), body) for scheme in schemes_for(CODE_VERSION)]
    yield from newest
    yield from older_readings(text, newest, schemes_for)


def _prior_under(key: Key | None, prior: PriorLike) -> PriorLike:
    """With a key the default is no prior, since compression lets the length tell the content."""
    return BYTES if key and prior is None else prior


def _check_keyless(prior: PriorLike, config: CouplerConfig, block_bits: int) -> None:
    """Refuse what can have no effect. `reveal` does not, as old covers were hidden with these."""
    if config.is_factored and prior not in (None, BYTES):
        raise McgError(
            f"without a key, {config.name} sends bytes and cannot use a prior; leave that out, "
            "or choose arimec or interval"
        )
    if block_bits != 8 and not config.is_factored and prior != BYTES:
        raise McgError(
            "without a key, a message under a language model is sent as tokens and has no blocks; "
            "leave the block bits out, or give a key, the prior bytes or the coupler fimec"
        )


def _check_robust(prior: PriorLike, coupler: CouplerLike, block_bits: int) -> None:
    if prior is not None or coupler != "arimec" or block_bits != 8:
        raise McgError("robust text has no prior, coupler or block bits, so leave those out")
