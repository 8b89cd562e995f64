"""Fitting a small GPT-2 to a user's own text."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
import transformers
from tqdm import tqdm

from mcg._portable import Ints
from mcg._utils.descent import descend
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_folder, check_writable
from mcg._utils.muon import Muon
from mcg.train._globals import preserved_global_state
from mcg.train.priors._prior_text import (
    END_MARKER,
    END_TOKEN,
    read_passages,
    train_tokenizer,
    training_rows,
)

# The model's context, in tokens.
_CONTEXT = 128
# An update takes this many rows of that length.
_BATCH = 24
# The width of each attention head.
_HEAD_WIDTH = 32
# The peak of the learning rate's schedule.
_LEARNING_RATE = 4e-3
# Without `steps`, training takes at most this many updates.
_MAX_DEFAULT_STEPS = 3000
_CHARACTERS_PER_DEFAULT_STEP = 2000  # About five passes over the text.


def train_prior(
    files: Sequence[PathLike],
    output: PathLike,
    *,
    steps: int | None = None,
    layers: int = 4,
    width: int = 160,
    vocabulary: int = 2048,
    encoding: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Path:
    """Train a GPT-2 and its tokenizer, and write a model folder that `prior=` accepts.

    Args:
        files: Text files with one passage a line.
        output: The folder to write.
        steps: Updates of 3,072 tokens. The default is about five passes, and at most 3,000.
        layers: Transformer blocks.
        width: The size of the embeddings, a multiple of 32.
        vocabulary: The most tokens that the tokenizer may have, at least 257.
        encoding: The encoding of files without a byte-order mark, if it is not UTF-8.
        seed: Fixes the weights and the order of the text.
        overwrite: Replace a model that is already in `output`.
        progress: Show a progress bar on standard error.
    """
    if width <= 0 or width % _HEAD_WIDTH:
        raise McgError(f"width must be a positive multiple of {_HEAD_WIDTH}, not {width}")
    if layers < 1 or vocabulary < 257 or (steps is not None and steps < 1):
        raise McgError("layers and steps must be at least 1, and vocabulary at least 257")
    check_writable(output, folder=True, overwrite=overwrite)
    passages = read_passages(files, encoding)
    if steps is None:
        steps = min(sum(map(len, passages)) // _CHARACTERS_PER_DEFAULT_STEP + 5, _MAX_DEFAULT_STEPS)
    tokenizer = train_tokenizer(passages, vocabulary)
    with preserved_global_state():
        torch.manual_seed(seed)
        model = _new_model(tokenizer.get_vocab_size(), layers, width)
        _fit(model, training_rows(passages, tokenizer, _CONTEXT + 1, seed), steps, progress)
    with atomic_folder(output) as folder, _no_progress_bars():
        model.save_pretrained(folder)
        transformers.PreTrainedTokenizerFast(
            tokenizer_object=tokenizer, bos_token=END_MARKER, eos_token=END_MARKER
        ).save_pretrained(folder)
    return Path(output)


@contextmanager
def _no_progress_bars() -> Iterator[None]:
    hook = transformers.logging.set_tqdm_hook(
        lambda factory, arguments, options: factory(*arguments, **options | {"disable": True})
    )
    try:
        yield
    finally:
        transformers.logging.set_tqdm_hook(hook)


def _new_model(vocabulary: int, layers: int, width: int) -> transformers.GPT2LMHeadModel:
    config = transformers.GPT2Config(
        vocab_size=vocabulary,
        n_positions=_CONTEXT,
        n_embd=width,
        n_layer=layers,
        n_head=width // _HEAD_WIDTH,
        activation_function="gelu_pytorch_tanh",
        resid_pdrop=0.0,
        embd_pdrop=0.0,
        attn_pdrop=0.0,
        bos_token_id=END_TOKEN,
        eos_token_id=END_TOKEN,
    )
    return transformers.GPT2LMHeadModel(config)


def _fit(model: torch.nn.Module, rows: Iterator[Ints], steps: int, progress: bool) -> None:
    hidden = {
        name: weight
        for name, weight in model.named_parameters()
        if weight.ndim == 2 and ".h." in name
    }
    others = [weight for name, weight in model.named_parameters() if name not in hidden]
    optimizers = [
        Muon(hidden.values(), lr=_LEARNING_RATE, weight_decay=0.05),
        torch.optim.AdamW(others, lr=_LEARNING_RATE, betas=(0.9, 0.98), weight_decay=0.0),
    ]

    def rate(step: int) -> float:
        return min((step + 1) / (0.02 * steps), 1.0, (steps - step) / (0.7 * steps))

    def losses() -> Iterator[torch.Tensor]:
        for _ in range(steps):
            batch = torch.from_numpy(np.stack([next(rows) for _ in range(_BATCH)]))
            logits = model(batch[:, :-1], use_cache=False).logits
            yield torch.nn.functional.cross_entropy(logits.flatten(0, 1), batch[:, 1:].flatten())

    updates = descend(model, optimizers, losses(), rate, max_gradient_norm=1.0)
    bar = tqdm(updates, "Training the prior", steps, disable=not progress, mininterval=1.0)
    for loss in bar:
        bar.set_postfix_str(f"{loss.item() / np.log(2):.2f} bits a token", refresh=False)
