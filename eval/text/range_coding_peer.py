"""Rotation range coding (`ryehr/RRC_steganography`), called as a black box from its checkout."""

import argparse
import contextlib
import csv
import importlib
import io
import random
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

# The places of the fields in the line that it writes for a text.
BITS_A_TOKEN = 2
ENTROPY_A_TOKEN = 3
SECONDS = 5
TEXT = 8


class RangeCodingPeer:
    """Its own functions for embedding and extraction, with GPT-2 in transformers."""

    def __init__(self, checkout: str) -> None:
        from transformers import AutoModelForCausalLM, AutoTokenizer

        sys.path.insert(0, checkout)
        self._embedding = importlib.import_module("RRC_embed")
        self._extraction = importlib.import_module("RRC_extract")
        self._model = AutoModelForCausalLM.from_pretrained("openai-community/gpt2").eval()
        self._tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2")

    def trial(self, prompt: str, top_k: int | None, size: int, seed: int) -> dict[str, Any]:
        """Hide `size` random bytes and read them from the saved text, as its own scripts do."""
        bits, top_k = 8 * size, top_k or len(self._tokenizer)
        shared = {"model": self._model, "args": argparse.Namespace(bit_length=bits)}
        messages, context = random.Random(f"message {seed}"), self._tokens(prompt)
        with TemporaryDirectory() as folder:
            path, restarts = Path(folder, "texts.tsv"), 0
            while True:  # It gives a text up at two tokens a bit, and then takes a new message.
                message = format(messages.getrandbits(bits), f"0{bits}b")
                options = {
                    "tokenizer": self._tokenizer,
                    "secret_bits": message,
                    "output_path": path,
                }
                key = random.Random(seed)
                if self._embedding.encode(seed, prompt, context, top_k, key, **shared, **options):
                    break
                restarts += 1
            with path.open(newline="", encoding="utf-8") as file:
                [fields] = csv.reader(file, delimiter="\t")
        with contextlib.redirect_stdout(io.StringIO()):
            text, key = self._tokens(fields[TEXT]), random.Random(seed)
            result = self._extraction.decode(seed, context, text, top_k, key, **shared)
        found, reveal_seconds = result or (None, None)
        tokens = round(bits / float(fields[BITS_A_TOKEN]))
        return {
            "read": found == message,
            "wrong": found not in (None, message),
            "message_bits": bits,
            "ciphertext_bits": bits,
            "restarts": restarts,
            "tokens": tokens,
            "carrying_tokens": tokens,
            "entropy_bits": tokens * float(fields[ENTROPY_A_TOKEN]),
            "hide_seconds": float(fields[SECONDS]),
            "reveal_seconds": reveal_seconds,
        }

    def _tokens(self, text: str) -> Any:
        return self._tokenizer(text, return_tensors="pt")["input_ids"]
