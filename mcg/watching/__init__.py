"""Footage as the channel."""

from mcg.watching._broadcast import Broadcast, broadcast, play_broadcast, steps_needed
from mcg.watching._broadcaster import Broadcaster, new_broadcaster
from mcg.watching._detect import Detection, detect
from mcg.watching._finding import bundled_watchers, watchers_to_try
from mcg.watching._kinds import Source
from mcg.watching._motion_training import train_watcher_from_recordings
from mcg.watching._packing import KeyLike, pack
from mcg.watching._playing import View
from mcg.watching._reading import Sighting, UnreadError, read
from mcg.watching._signal import signal
from mcg.watching._training import train_watcher
from mcg.watching._watch import watch
from mcg.watching._watcher import Watcher
from mcg.watching.footage import Frame, read_frames, write_log, write_video
from mcg.watching.vision import opencv

__all__ = [
    "Broadcast",
    "Broadcaster",
    "Detection",
    "Sighting",
    "UnreadError",
    "Watcher",
    "broadcast",
    "detect",
    "signal",
    "train_watcher",
    "train_watcher_from_recordings",
    "watch",
]
