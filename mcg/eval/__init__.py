"""Error rates and other measurements by the paper's protocols, with confidence intervals."""

import lazy_loader

__all__ = [
    "LearnedPair",
    "cover_departures",
    "cover_efficiency",
    "cover_trials",
    "distort",
    "estimate",
    "learned_pair",
    "plot",
    "plot_curves",
    "search_effort",
    "stego_trials",
    "sweep",
    "tradeoff",
    "watch_sweep",
]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
