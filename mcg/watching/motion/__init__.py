"""Reading a signal from a robot's motion: its features, their clock, and a network over them."""

from typing import TYPE_CHECKING

from mcg._lazy import lazy_exports
from mcg.watching.motion._features import PHASES, features_of, standardised, standardiser
from mcg.watching.motion._matching import Match, Recording, match_signals
from mcg.watching.motion._network import densities_of, predict, readable_bits
from mcg.watching.motion._poses import looks_like_a_pose
from mcg.watching.motion._stretches import stretches

if TYPE_CHECKING:  # It needs PyTorch.
    from mcg.watching.motion._fitting import fit

__all__: list[str] = []

__getattr__, __dir__ = lazy_exports(__name__, {"._fitting": ["fit"]})
