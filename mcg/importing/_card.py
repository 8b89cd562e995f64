"""What an import measured, as numbers and in words."""

from typing import Any

from mcg.agents import Gaussian, NetworkAgent
from mcg.eval import estimate
from mcg.importing._search import SearchResult

_FEW_BITS = 0.01  # An agent with fewer bits a step than this gets a warning.


def figures_of(found: SearchResult) -> dict[str, Any]:
    """Return the means, each with its 95% interval under `<name>_ci`."""
    episodes = found.games.episodes
    samples: dict[str, Any] = {
        "return": found.games.returns(),
        "source_return": found.source.returns(len(episodes)),
        "bits_a_step": [episode.bits / episode.steps for episode in episodes],
        "bits_a_game": [episode.bits for episode in episodes],
    }
    if found.shares is not None:
        samples["kept"] = found.shares
    figures: dict[str, Any] = {"games": len(episodes), "random_return": found.random_return}
    for name, values in samples.items():
        figures |= estimate(name, values)
    return figures


def setting_of(agent: NetworkAgent, scale: float) -> str:
    """Name what the search chose. `scale` is as `TemperatureGrid.scale` gives it."""
    if isinstance(agent.distribution, Gaussian):
        std = scale * agent.temperature**0.5
        return f"standard deviation {std:.3g} with {agent.distribution.bins} bins"
    return f"temperature {agent.temperature:.3g}"


def in_words(figures: dict[str, Any]) -> str:
    """Put `figures_of` into sentences."""

    def with_interval(name: str, form: str) -> str:
        low, high = figures[f"{name}_ci"]
        return f"{figures[name]:{form}} ({low:{form}} to {high:{form}})"

    kept = f" It keeps {with_interval('kept', '.1%')} of the gain." if "kept" in figures else ""
    return (
        f"Over {figures['games']} fresh games, with 95% intervals: "
        f"return {with_interval('return', '.2f')}, "
        f"{with_interval('bits_a_step', '.3f')} bits a step, "
        f"{with_interval('bits_a_game', '.1f')} bits a game. "
        f"The source scores {with_interval('source_return', '.2f')}, and random play "
        f"{figures['random_return']:.2f}.{kept}"
    )


def warnings_for(figures: dict[str, Any], keep: float, training_return: float | None) -> list[str]:
    """Return a sentence for each way in which the agent is not what the user will expect."""
    source, random = figures["source_return"], figures["random_return"]
    found = []
    if training_return and max(source - random, 0) < (training_return - random) / 2:
        found.append(
            f"The model scores {source:.4g} here, and {training_return:.4g} at the end of its "
            "training. Check the game's version, its wrappers and any normalisation statistics."
        )
    if "kept" not in figures:
        found.append(
            "The model is not clearly better than random play, so there was no gain to keep, "
            "and no search."
        )
    elif figures["kept"] < keep:
        found.append(
            f"No setting was confirmed to keep {keep:.1%} of the gain, so this is the coldest."
        )
    if figures["bits_a_step"] < _FEW_BITS:
        found.append("The agent carries almost no bits. Try a lower --keep.")
    return found
