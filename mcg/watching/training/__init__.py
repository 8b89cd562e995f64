"""Training a watcher of any kind, by simulation or from recordings."""

from mcg.watching.training._from_recordings import train_watcher_from_recordings
from mcg.watching.training._from_simulation import DEFAULT_NOISE, train, train_watcher, why_unusable

__all__: list[str] = []
