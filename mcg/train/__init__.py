"""Training agents and priors.

Names load on first use, so training an agent never imports transformers.
"""

from typing import TYPE_CHECKING

from mcg._lazy import lazy_exports

if TYPE_CHECKING:
    from mcg.envs import play
    from mcg.train._discrete_sac import DiscreteSAC
    from mcg.train._planning import exact_curve, planned_run
    from mcg.train._soft_q import SoftQ
    from mcg.train._tools import missing_tools
    from mcg.train._train import train
    from mcg.train.priors import train_prior
    from mcg.train.running import checkpoint_path
    from mcg.train.safety import train_safe

__all__ = ["DiscreteSAC", "SoftQ", "play", "train", "train_prior", "train_safe"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "mcg.envs": ["play"],
        ".running": ["checkpoint_path"],
        "._discrete_sac": ["DiscreteSAC"],
        "._planning": ["exact_curve", "planned_run"],
        ".priors": ["train_prior"],
        ".safety": ["train_safe"],
        "._soft_q": ["SoftQ"],
        "._tools": ["missing_tools"],
        "._train": ["train"],
    },
)
