"""Writing a message as footage of a game, or as a signal for a robot's controller."""

from mcg.watching.sending._broadcast import Broadcast, broadcast, play_broadcast, steps_needed
from mcg.watching.sending._signal import signal

__all__: list[str] = []
