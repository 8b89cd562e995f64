"""Hiding messages in generated text."""

from mcg.codes import Key
from mcg.stego._cover import OTHER, Cover, writable_tokens
from mcg.stego._hiding import hide, reveal
from mcg.stego._scheme import Scheme
from mcg.stego._writing import write_cover
from mcg.stego.robust import logits_processor

__all__ = ["Key", "hide", "logits_processor", "reveal"]
