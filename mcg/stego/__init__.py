"""Hiding messages in generated text."""

from mcg.codes import Key
from mcg.stego._channel import OTHER, Cover, writable_tokens
from mcg.stego._exact import Scheme, write_cover
from mcg.stego._hiding import hide, reveal
from mcg.stego._transformers import logits_processor

__all__ = ["Key", "hide", "logits_processor", "reveal"]
