"""MEME's sender and receiver, which work a step at a time, and the record of their game."""

from mcg.meme._channel import Channel, Dynamics, Table, channels, load_dynamics
from mcg.meme._observations import from_row
from mcg.meme._receiver import Observer, Receiver
from mcg.meme._recorder import Recorder
from mcg.meme._sender import ModelInterface, RecordingSender, Sender
from mcg.meme._trajectory import FORMAT_VERSION, Header, Trajectory

__all__ = ["Receiver", "RecordingSender", "Sender"]
