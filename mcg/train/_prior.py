"""Fitting a small GPT-2 to a user's own text."""

import random
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from tqdm import tqdm

from mcg._portable import Ints
from mcg._utils.descent import descend
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_folder, check_writable, read_text, sole_writer
from mcg._utils.muon import Muon
from mcg.train._globals import preserved_global_state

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


# The special token that ends a message.
_END_MARKER = "<|endoftext|>"
# Its id, since the tokenizer's trainer numbers special tokens first.
_END_TOKEN = 0
# Finds the space between two sentences.
_SENTENCE_GAP = re.compile(r"""(?<!\bMr\.)(?<!\bDr\.)(?<!\bMrs\.)(?<=[.!?]) (?=["A-Z])""")
# The chance that a span of training text ends after a sentence.
_END_AT_SENTENCE = 0.4
# The chance that it ends after a line.
_END_AT_LINE = 0.8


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
    with sole_writer(output):
        check_writable(output, folder=True, overwrite=overwrite)
        passages = _read_passages(files, encoding)
        if steps is None:
            steps = min(
                sum(map(len, passages)) // _CHARACTERS_PER_DEFAULT_STEP + 5, _MAX_DEFAULT_STEPS
            )
        tokenizer = _train_tokenizer(passages, vocabulary)
        with preserved_global_state():
            torch.manual_seed(seed)
            model = _new_model(tokenizer.get_vocab_size(), layers, width)
            _fit(model, _training_rows(passages, tokenizer, _CONTEXT + 1, seed), steps, progress)
        with atomic_folder(output) as folder, _no_progress_bars():
            model.save_pretrained(folder)
            transformers.PreTrainedTokenizerFast(
                tokenizer_object=tokenizer, bos_token=_END_MARKER, eos_token=_END_MARKER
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
        bos_token_id=_END_TOKEN,
        eos_token_id=_END_TOKEN,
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


def _read_passages(files: Sequence[PathLike], encoding: str | None) -> list[str]:
    """Return the lines of all files that are not blank, trimmed."""
    lines = (line.strip() for file in files for line in read_text(file, encoding).split("\n"))
    passages = [line for line in lines if line]
    if not passages:
        raise McgError(f"there is no text to train on in {', '.join(map(str, files))}")
    return passages


def _train_tokenizer(passages: list[str], vocabulary: int) -> Tokenizer:
    """Fit a byte-level BPE, which encodes any text without loss."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=vocabulary,
        special_tokens=[_END_MARKER],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(passages, trainer)
    return tokenizer


def _training_rows(
    passages: list[str], tokenizer: Tokenizer, length: int, seed: int
) -> Iterator[Ints]:
    """Yield rows of `length` tokens for ever. Each pass cuts and shuffles the spans anew."""
    rng = random.Random(seed)
    row = [_END_TOKEN]
    while True:
        spans = list(_cut_into_spans(passages, rng))
        rng.shuffle(spans)
        for span in spans:
            row += [*tokenizer.encode(span).ids, _END_TOKEN]
            while len(row) >= length:
                yield np.array(row[:length])
                # A message starts at position 0, so rows do too, unless much would be dropped.
                row = row[length:] if len(row) > length * 3 // 2 else [_END_TOKEN]


def _cut_into_spans(passages: list[str], rng: random.Random) -> Iterator[str]:
    """Messages are one or a few sentences, and now and then several lines."""
    span = ""
    for passage in passages:
        *sentences, last = _SENTENCE_GAP.split(passage)
        pieces = [(sentence, " ", _END_AT_SENTENCE) for sentence in sentences]
        for sentence, gap, chance in [*pieces, (last, "\n", _END_AT_LINE)]:
            if rng.random() < chance:
                yield span + sentence
                span = ""
            else:
                span += sentence + gap
    if span:
        yield span.rstrip()
