"""Send messages that can be read from video or logs."""

from mcg.watching._backend import Source
from mcg.watching._choosing import bundled_watchers, watchers_to_try
from mcg.watching._packing import KeyLike, pack
from mcg.watching._watcher import Watcher
from mcg.watching.footage.logs import write_log
from mcg.watching.footage.video import Frame, read_frames, write_video
from mcg.watching.pixels import opencv
from mcg.watching.playing import Broadcaster, View, new_broadcaster
from mcg.watching.reading import Detection, Sighting, UnreadError, detect, read, watch
from mcg.watching.sending import Broadcast, broadcast, play_broadcast, signal, steps_needed
from mcg.watching.training import train_watcher, train_watcher_from_recordings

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
