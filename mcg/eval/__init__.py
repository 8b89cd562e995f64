"""Error rates and other measurements by the paper's protocols, with confidence intervals."""

from typing import TYPE_CHECKING

from mcg._lazy import lazy_exports

if TYPE_CHECKING:  # A worker needs neither SciPy nor Matplotlib.
    from mcg.eval._cover_trials import cover_trials
    from mcg.eval._covers import cover_departures, cover_efficiency
    from mcg.eval._plot import picture_format, plot, plot_curves
    from mcg.eval._search import search_effort
    from mcg.eval._statistics import estimate
    from mcg.eval._stego import stego_trials
    from mcg.eval._sweep import sweep
    from mcg.eval._tradeoff import tradeoff
    from mcg.eval._watch_sweep import watch_sweep
    from mcg.eval.distortions import distort

__all__ = [
    "cover_departures",
    "cover_efficiency",
    "cover_trials",
    "distort",
    "estimate",
    "plot",
    "plot_curves",
    "search_effort",
    "stego_trials",
    "sweep",
    "tradeoff",
    "watch_sweep",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "._cover_trials": ["cover_trials"],
        "._covers": ["cover_departures", "cover_efficiency"],
        ".distortions": ["distort"],
        "._plot": ["picture_format", "plot", "plot_curves"],
        "._search": ["search_effort"],
        "._statistics": ["estimate"],
        "._stego": ["stego_trials"],
        "._sweep": ["sweep"],
        "._tradeoff": ["tradeoff"],
        "._watch_sweep": ["watch_sweep"],
    },
)
