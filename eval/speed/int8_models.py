"""GPT-2 exactly and in 8 bits, beside transformers, CTranslate2 and an earlier release of mcg.

All of it runs on one thread, and needs an idle Linux machine and the package ctranslate2. The
contestants take turns, and each figure is the median of its rounds.
"""

import argparse
import inspect
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import ctranslate2
import torch
import transformers
from huggingface_hub import snapshot_download

from eval.common import SENTENCES, save
from mcg.priors import LanguageModel

# The name by which every release can load GPT-2.
GPT2 = "openai-community/gpt2"
# The tokens of a timed text or message.
TIMED_TOKENS = 200
# Bits are counted on this many passages of prose, and as many of code.
PASSAGES = 8
# The tokens of a passage.
PASSAGE_TOKENS = 500
# And on this many short sentences.
SHORT_SENTENCES = 300
# This checkout.
ROOT = Path(__file__).resolve().parents[2]


class Ours:
    """A prior over the whole vocabulary. Its times include the softmax and drawing a token."""

    def __init__(self, name: str) -> None:
        self._name = name

    def bits(self, tokens: list[int]) -> float:
        """Score a known text, which follows the start token."""
        prior = LanguageModel(self._name, top_k=None, length=len(tokens))
        return -prior.evaluate(tokens) / math.log(2)

    def generate(self, count: int) -> None:
        """Take `count` steps of one token each."""
        LanguageModel(self._name, top_k=None, length=count, seed=0).sample()


class Transformers:
    """The model in float32. It generates greedily, which is its quickest way."""

    def __init__(self, folder: str) -> None:
        self._model = transformers.AutoModelForCausalLM.from_pretrained(folder).eval()
        self._start = self._model.config.bos_token_id

    @torch.inference_mode()
    def bits(self, tokens: list[int]) -> float:
        """Score a known text in one pass."""
        logits = self._model(torch.tensor([[self._start, *tokens[:-1]]])).logits[0]
        nats = torch.nn.functional.cross_entropy(logits, torch.tensor(tokens), reduction="sum")
        return nats.item() / math.log(2)

    def generate(self, count: int) -> None:
        """Take `count` steps of one token each."""
        start = torch.tensor([[self._start]])
        self._model.generate(start, min_new_tokens=count, max_new_tokens=count, do_sample=False)


class CTranslate2:
    """The model in that library's int8. It too generates greedily."""

    def __init__(self, folder: str, scratch: Path) -> None:
        converted = str(scratch / "ctranslate2")
        ctranslate2.converters.TransformersConverter(folder).convert(converted, quantization="int8")
        self._generator = ctranslate2.Generator(converted, compute_type="int8", intra_threads=1)
        self._tokenizer = transformers.AutoTokenizer.from_pretrained(folder)

    def bits(self, tokens: list[int]) -> float:
        """Score a known text in one pass."""
        pieces = [self._tokenizer.bos_token, *self._tokenizer.convert_ids_to_tokens(tokens)]
        (result,) = self._generator.score_batch([pieces])
        return -sum(result.log_probs) / math.log(2)

    def generate(self, count: int) -> None:
        """Take `count` steps of one token each."""
        start = [[self._tokenizer.bos_token]]
        self._generator.generate_batch(start, min_length=count, max_length=count)


def texts(tokenizer: Any, prose: Path, sentences: Path) -> dict[str, list[list[int]]]:
    """Return the tokens of each text of each kind. Passages are spread evenly over their source."""

    def passages(text: str) -> list[list[int]]:
        tokens = tokenizer.encode(text, add_special_tokens=False, verbose=False)
        starts = (len(tokens) * (index + 1) // (PASSAGES + 2) for index in range(PASSAGES))
        return [tokens[start : start + PASSAGE_TOKENS] for start in starts]

    lines = sentences.read_text("utf-8").splitlines()[:SHORT_SENTENCES]
    return {
        "prose": passages(" ".join(prose.read_text("utf-8").split())),
        "sentences": [tokenizer.encode(line, add_special_tokens=False) for line in lines],
        "code": passages("".join(map(inspect.getsource, (textwrap, statistics, argparse)))),
    }


def cost(engine: Any, kinds: dict[str, list[list[int]]]) -> dict[str, float]:
    """Return the bits a token on each kind of text."""
    return {
        f"{kind}_bits": sum(map(engine.bits, samples)) / sum(map(len, samples))
        for kind, samples in kinds.items()
    }


def medians(rounds: int, contestants: dict[str, Callable[[], dict]]) -> dict[str, dict]:
    """Run the contestants in turns. Numbers give their median, and all else its first value."""
    results = [{name: run() for name, run in contestants.items()} for _ in range(rounds)]
    return {
        name: {
            key: statistics.median(each[name][key] for each in results)
            if isinstance(first, float)
            else first
            for key, first in row.items()
        }
        for name, row in results[0].items()
    }


def speed(engine: Any, tokens: list[int]) -> dict[str, float]:
    """Return the milliseconds a token, in single steps and in a known text."""
    start = time.perf_counter()
    engine.generate(len(tokens))
    middle = time.perf_counter()
    engine.bits(tokens)
    seconds = {"step_ms": middle - start, "scoring_ms": time.perf_counter() - middle}
    return {name: 1000 * taken / len(tokens) for name, taken in seconds.items()}


def workload(checkout: Path, *arguments: str) -> dict:
    """Run one of `int8_workloads.py` in a new process, with a checkout's mcg."""
    command = [sys.executable, str(Path(__file__).with_name("int8_workloads.py")), *arguments]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.check_output(command, env=environment))


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("prose", type=Path, help="a long UTF-8 text")
options.add_argument("sentences", type=Path, help="a UTF-8 file with one sentence a line")
options.add_argument("--before", type=Path, help="a checkout of an earlier release")
options.add_argument("--gguf", type=Path, help="another model, whose bits are counted too")
options.add_argument("--rounds", type=int, default=3, help="of each timing")
given = options.parse_args()

torch.set_num_threads(1)
transformers.logging.set_verbosity_error()
folder = snapshot_download(GPT2, allow_patterns=["config.json", "tokenizer.json", "model.safet*"])
tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
kinds = texts(tokenizer, given.prose, given.sentences)
timed = kinds["prose"][0][:TIMED_TOKENS]

with tempfile.TemporaryDirectory() as scratch:
    engines = {
        "gpt2": Ours("gpt2"),
        "gpt2:int8": Ours("gpt2:int8"),
        f"transformers {transformers.__version__}": Transformers(folder),
        f"CTranslate2 {ctranslate2.__version__}": CTranslate2(folder, Path(scratch)),
    }
    for engine in engines.values():
        speed(engine, timed[:10])  # This compiles and packs.
    rows = medians(given.rounds, {name: partial(speed, it, timed) for name, it in engines.items()})

priors = {name: (ROOT, name) for name in ("gpt2", "gpt2:int8", "english")}
if given.before:
    priors["gpt2, before"] = given.before, GPT2
# Each workload, with its text and the priors that it leaves out.
jobs = {
    "message": (tokenizer.decode(timed), ["english"]),
    "sweep": ("", ["english", "gpt2"]),
    "command": (SENTENCES[0], []),
}
for job, (text, left_out) in jobs.items():
    runs = {
        name: partial(workload, checkout, job, prior, text)
        for name, (checkout, prior) in priors.items()
        if name not in left_out
    }
    for name, figures in medians(given.rounds, runs).items():
        rows.setdefault(name, {}).update(figures)

for name, engine in engines.items():
    rows[name] |= cost(engine, kinds)
if given.gguf:
    own = transformers.AutoTokenizer.from_pretrained(given.gguf.parent, gguf_file=given.gguf.name)
    for end in ("", ":int8"):
        engine = Ours(f"{given.gguf}{end}")
        rows[given.gguf.name + end] = cost(engine, texts(own, given.prose, given.sentences))
save("speed/int8-models", [{"model": name, **row} for name, row in rows.items()])
