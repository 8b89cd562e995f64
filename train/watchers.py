"""Train the bundled watchers, or those named: python train/watchers.py [NAME ...]"""

import sys
from pathlib import Path

from mcg.watching import train_watcher

# Each watcher's game, kind of footage, tracker and number of simulated steps.
WATCHERS = {
    "CodeCart-states": ("CodeCart", "states", None, 100_000),
    "CodeCart-video": ("CodeCart", "video", "built-in", 120_000),
    "CodeCart-video-pixels": ("CodeCart", "video", None, 50_000),
    "CodePong-2-states": ("CodePong", "states", None, 50_000),
    "CodePong-2-video": ("CodePong", "video", "built-in", 160_000),
    "CodePong-2-video-pixels": ("CodePong", "video", None, 60_000),
}

for name in sys.argv[1:] or WATCHERS:
    game, view, tracker, steps = WATCHERS[name]
    folder = Path(__file__).parent.parent / "watching" / name
    options = {"agent": name.partition(f"-{view}")[0], "tracker": tracker, "steps": steps}
    print(name, train_watcher(game, folder, view=view, overwrite=True, **options).bits)
