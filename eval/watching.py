"""Watching under distortions: python eval/watching.py [PART ...] [--samples 20] [--journal FILE]

With 20 games a row, `pong` takes half an hour of one core, and `cart` an hour.
"""

import argparse

from common import update

from mcg.eval import watch_sweep

# Each part's options for `watch_sweep`.
PARTS = {
    "pong": {"game": "CodePong", "seconds": 30},
    "pong-other-seed": {"game": "CodePong", "seconds": 30, "seed": 1},
    "cart": {"game": "CodeCart", "episodes": 2},
    "wrong-key": {"game": "CodePong", "seconds": 30, "wrong_key": True},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=["pong", "cart", "wrong-key"])
parser.add_argument("--samples", type=int, default=20)
parser.add_argument("--distortion", nargs="+", default=["all"])
parser.add_argument("--jobs", type=int, default=1)
parser.add_argument("--journal", help="keeps the finished games, so that more can be added")
given = parser.parse_args()
run = {"games": given.samples, "jobs": given.jobs, "journal": given.journal, "progress": True}
for part in given.parts:
    rows = watch_sweep(view="video", distortions=given.distortion, **PARTS[part], **run)
    update(f"distortions-{part}", rows, "distortion")
