"""Send messages that can be read from video or logs."""

from mcg.watching._backend import Source
from mcg.watching._detection import Detection, detect
from mcg.watching._packet import Packet
from mcg.watching._playing import Broadcaster, View, new_broadcaster
from mcg.watching._reading import Sighting, UnreadError, read, watch
from mcg.watching._sending import Broadcast, broadcast, play_broadcast, signal, steps_needed
from mcg.watching._training import train_watcher, train_watcher_from_recordings
from mcg.watching._watcher import Watcher, bundled_watchers, watchers_to_try
from mcg.watching.footage import Frame, read_frames, write_log, write_video
from mcg.watching.pixels import opencv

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
