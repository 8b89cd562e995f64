"""Reading a message from footage, or detecting a known one, with several watchers in turn."""

from mcg.watching.reading._detect import Detection, detect
from mcg.watching.reading._sighting import Sighting, UnreadError, read
from mcg.watching.reading._watch import watch

__all__: list[str] = []
