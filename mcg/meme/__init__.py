"""MEME's sender and receiver, which work a step at a time."""

from mcg.meme._predict import ModelInterface
from mcg.meme._recording import RecordingSender
from mcg.meme._sides import Receiver, Sender, channels

__all__ = ["Receiver", "RecordingSender", "Sender"]
