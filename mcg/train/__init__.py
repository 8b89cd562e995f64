"""Training agents and priors.

Names load on first use, so training an agent never imports transformers.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mcg.train._discrete_sac import DiscreteSAC
    from mcg.train._play import play
    from mcg.train._prior import train_prior
    from mcg.train._soft_q import SoftQ
    from mcg.train._train import train

__all__ = ["DiscreteSAC", "SoftQ", "play", "train", "train_prior"]

_MODULES = {
    "DiscreteSAC": "_discrete_sac",
    "SoftQ": "_soft_q",
    "play": "_play",
    "train": "_train",
    "train_prior": "_prior",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
