"""Training agents and priors.

Names load on first use, so training an agent never imports transformers.
"""

from typing import TYPE_CHECKING

from mcg._lazy import lazy_attributes

if TYPE_CHECKING:
    from mcg.train._discrete_sac import DiscreteSAC
    from mcg.train._play import play
    from mcg.train._prior import train_prior
    from mcg.train._soft_q import SoftQ
    from mcg.train._train import train

__all__ = ["DiscreteSAC", "SoftQ", "play", "train", "train_prior"]

__getattr__ = lazy_attributes(
    __name__,
    {
        "_discrete_sac": ["DiscreteSAC"],
        "_play": ["play"],
        "_prior": ["train_prior"],
        "_soft_q": ["SoftQ"],
        "_train": ["train"],
    },
)
