"""The `stego` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import mcg
from mcg._utils.errors import McgError
from mcg._utils.files import read_text
from mcg.cli import _options as options
from mcg.cli._options import Writes
from mcg.cli._streams import (
    file_or_input,
    interactive,
    read_message,
    report,
    write_output,
)

if TYPE_CHECKING:
    from mcg.priors import PriorLike

# A larger file is refused as a cover text before it is read.
_MAX_COVER_BYTES = 2**27

_Key = Annotated[Path | None, Option(help="A key file. Without one there is no secrecy.")]
_Model = Annotated[
    str | None,
    Option(help="The cover model: english (the default), gpt2, or any that --prior takes."),
]
_CoverPrompt = Annotated[str | None, Option(help="Text that the cover model continues.")]
_CoverTopK = Annotated[int | None, Option(help="The cover's top k, by default 50. 0 is all.")]
_CoverTopP = Annotated[
    float | None, Option(help="The cover's top p, such as 0.95. Alone, it lifts the default top k.")
]
_CoverTemperature = Annotated[
    float | None,
    Option("--cover-temperature", help="Divides the cover model's logits."),
]
_Prior = Annotated[
    str | None,
    Option(
        help="The message's model, as in `mcg send`. With --key, the message is compressed only "
        "if this is given."
    ),
]
_Coupler = Annotated[
    str,
    Option(
        help="arimec, arimec-exact, interval, fimec, fimec-shuffled, or your own as FILE.py:NAME."
    ),
]
_BlockBits = Annotated[
    int,
    Option(help="Bits in each symbol, where bytes are sent: with --key, --prior bytes or fimec."),
]
_Robust = Annotated[
    bool,
    Option(
        "--robust",
        help="A short keyed message that survives edits, and is read with only the model's "
        "tokenizer. Its secrecy is weaker.",
    ),
]


def keygen(
    output: Annotated[Path, Option("--output", "-o", help="The key file."), Writes.FILE],
) -> None:
    """Make a key that only you can read. It never overwrites a file."""
    mcg.stego.Key.generate().save(output)
    report(f"Wrote {output}")


def hide(
    text: options.Text = None,
    file: options.File = None,
    key: _Key = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The cover file, if not standard output."),
        Writes.RESULT,
    ] = None,
    model: _Model = None,
    prompt: _CoverPrompt = None,
    top_k: _CoverTopK = None,
    top_p: _CoverTopP = None,
    temperature: _CoverTemperature = None,
    prior: _Prior = None,
    prior_prompt: options.Prompt = None,
    coupler: _Coupler = "arimec",
    block_bits: _BlockBits = 8,
    quiet: options.Quiet = False,
    robust: _Robust = False,
    tokens: Annotated[
        int | None, Option(help="A robust text's length. By default, it has room for edits.")
    ] = None,
) -> None:
    """Write text that carries a message. Without --key there is no secrecy: anyone can read it."""
    _check_robust(robust, prior, prior_prompt)
    if key and prior is None and prior_prompt is not None:
        raise McgError(
            "with --key there is no prior for --prior-prompt; leave it out, or add --prior to "
            "compress the message, which lets the text's length tell something of it"
        )
    cover = mcg.stego.hide(
        read_message(text, file),
        key,
        model=options.language_model(model, prompt, top_k, temperature, top_p),
        prior=options.language_model(prior, prior_prompt, None, None),
        coupler=coupler,
        block_bits=block_bits,
        progress=interactive(),
        robust=robust,
        tokens=tokens,
    )
    write_output(cover, output)
    secrecy = "" if key else ", with no secrecy as there is no --key"
    report(f"Wrote {len(cover):,} characters{secrecy}")


def reveal(
    cover: Annotated[
        Path | None, Argument(help="A file from `mcg stego hide`. Without it, standard input.")
    ] = None,
    key: _Key = None,
    output: options.MessageOutput = None,
    model: _Model = None,
    prompt: _CoverPrompt = None,
    top_k: _CoverTopK = None,
    top_p: _CoverTopP = None,
    temperature: _CoverTemperature = None,
    prior: _Prior = None,
    prior_prompt: options.Prompt = None,
    coupler: _Coupler = "arimec",
    block_bits: _BlockBits = 8,
    quiet: options.Quiet = False,
    robust: _Robust = False,
) -> None:
    """Read the message from a cover text, with the options that hid it."""
    _check_robust(robust, prior, prior_prompt)
    if robust and any(each is not None for each in (prompt, top_k, top_p, temperature)):
        raise McgError(
            "robust text is read with the model's tokenizer alone, so leave out --prompt, --top-k, "
            "--top-p and --cover-temperature"
        )
    text = read_text(file_or_input(cover, "the cover text as a file,"), limit=_MAX_COVER_BYTES)
    message = mcg.stego.reveal(
        text,
        key,
        model=options.language_model(model, prompt, top_k, temperature, top_p, _as_released),
        # With a key, --prior-prompt alone once chose the default prior. Those covers need it.
        prior=options.language_model(prior, prior_prompt, None, None, load=_as_released),
        coupler=coupler,
        block_bits=block_bits,
        progress=interactive(),
        robust=robust,
    )
    write_output(message, output)


def _check_robust(robust: bool, prior: str | None, prior_prompt: str | None) -> None:
    """Refuse a prior before its weights are loaded."""
    if robust and (prior is not None or prior_prompt is not None):
        raise McgError("robust text has no prior, so leave out --prior and --prior-prompt")


def _as_released(name: str | None, **settings: Any) -> "PriorLike":
    """Load a model that `hide` may refuse, since an earlier release may have written with it."""
    from mcg._legacy.priors import prior_readings

    return prior_readings(name, 2, **settings)[0]
