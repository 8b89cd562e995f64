"""Reading Stable-Baselines3's models."""

from typing import TYPE_CHECKING

from mcg._lazy import lazy_exports
from mcg.sb3._spaces import as_policy_sees, centre_and_reach, channels_first
from mcg.sb3._statistics import Statistics
from mcg.sb3._trained import MissingStatisticsError, Trained

if TYPE_CHECKING:  # These need torch or PyYAML.
    from mcg.sb3._actor import Actor
    from mcg.sb3._plain import Perceptron, perceptron_of, pixel_inputs
    from mcg.sb3._run import model_in
    from mcg.sb3._saved import read_model

__all__: list[str] = []

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "._actor": ["Actor"],
        "._plain": ["Perceptron", "perceptron_of", "pixel_inputs"],
        "._run": ["model_in"],
        "._saved": ["read_model"],
    },
)
