"""Training agents and priors.

Names load on first use, so training an agent never imports transformers.
"""

import lazy_loader

__all__ = ["DiscreteSAC", "SoftQ", "play", "train", "train_prior", "train_safe"]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
