"""Importing a model, from the first check to the written folder."""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from mcg._portable import checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import AGENT_FOLDERS, ActionDistribution, Agent, Gaussian, NetworkAgent, write_agent
from mcg.agents.adapters import ModelAgent, load_model
from mcg.agents.wrappers import WrapperLike
from mcg.envs import GameSetup, GameSpec, collect_observations, find_game
from mcg.eval import estimate
from mcg.importing._search import GREEDY, SearchResult, TemperatureGrid, greedy_returns, search

_VISITED_STEPS = 1000  # Of greedy play, from which the outputs' usual scale is taken.
_CHECKED_STEPS = 200  # On so many of those, the copy must match the model.


_FEW_BITS = 0.01  # An agent with fewer bits a step than this gets a warning.


def import_agent(
    game: PathLike | GameSpec,
    source: Any,
    output: PathLike,
    *,
    keep: float = 0.95,
    seed: int = 0,
    wrappers: Sequence[WrapperLike] | None = None,
    onnx_inputs: Mapping[str, str] | None = None,
    onnx_output: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Agent:
    """Turn a trained model into an agent's folder, with as many bits as it can spare.

    No pickle is run, so a Stable-Baselines3 file must have only that library's own parts.

    Args:
        game: A bundled game's name, a TOML file or a Gymnasium id.
        source: An ONNX file; or a Stable-Baselines3 model, its zip file or its zoo run folder.
        output: The agent's folder. Its card and `agent.json` hold the measured figures.
        keep: The share of the source's gain over random play to keep, from 0 to 1.
        seed: Fixes the games that are played.
        wrappers: Those that the model was trained inside, as in `load_agent`.
        onnx_inputs: The roles of an ONNX file's inputs, as in `load_agent`.
        onnx_output: The output of an ONNX file that is its policy, as in `load_agent`.
        overwrite: Replace an existing agent.
        progress: Report each setting that is tried, and the result, on standard error.
    """
    if not 0 <= keep <= 1:
        raise McgError(f"keep must be a share from 0 to 1, such as 0.95, not {keep}")
    seed = checked_seed(seed)
    spec, name = find_game(game), Path(output).resolve().name
    AGENT_FOLDERS.check_output(output, overwrite)
    options: dict[str, Any] = {
        "wrappers": wrappers,
        "onnx_inputs": onnx_inputs,
        "onnx_output": onnx_output,
    }
    setup = GameSetup(spec, load_model(source, temperature=1.0, is_for_import=True, **options))
    model = setup.agent
    assert isinstance(model, ModelAgent)

    def say(line: str) -> None:
        if progress:
            print(line, file=sys.stderr)

    with setup.open() as env:
        grid, concerns = _likeliest_grid(name, model, env, seed)
        steps = collect_observations(grid.at(GREEDY), env, _VISITED_STEPS, seed)
        with _advising(model):
            model.check_copy(grid.base.network, steps[:_CHECKED_STEPS])
        outputs = grid.parameters_along(steps)
        scale = grid.scale(outputs)

        def report(agent: NetworkAgent, share: float) -> None:
            say(f"{_setting_of(agent, scale)} keeps about {share:.0%}")

        found = search(grid, model.is_deterministic, env, outputs, keep, seed, report)

    figures = _figures_of(found)
    result = f"{_setting_of(found.agent, scale)}. {_in_words(figures)}"
    concerns += _warnings_for(figures, keep, model.training_return)
    heading = f"# {name}\n\nAn agent for {spec.name}, imported from {model.name} at {result}"
    notes: dict[str, Any] = {
        "environment": spec.environment,
        "options": spec.options,
        "source": model.name,
        "keep": float(keep),
        "seed": seed,
        **figures,
    }
    card = "\n\n".join([heading, *model.guesses, *concerns]) + "\n"
    write_agent(output, found.agent, card=card, training=notes)
    say(f"Wrote {output}, at {result}")
    for concern in concerns:
        warnings.warn(concern, stacklevel=2)
    return found.agent


def _likeliest_grid(
    name: str, model: ModelAgent, env: gym.Env[Any, Any], seed: int
) -> tuple[TemperatureGrid, list[str]]:
    """Copy the model. If its file can be read in several ways, take the one that plays best."""
    variants = [model, *model.alternatives]
    grids = []
    for variant in variants:
        with _advising(model):
            network = variant.portable_network(variant.wrap(env))
        base = NetworkAgent(name, network, _stored(variant.distribution), variant.training_env)
        grids.append(TemperatureGrid(base))
    if len(grids) == 1:
        return grids[0], []
    returns = greedy_returns(grids, env, seed)
    scores = [
        f"{variant.description['output']!r} scores {mean:.4g}"
        for variant, mean in zip(variants, returns, strict=True)
    ]
    concern = (
        f"The output's meaning was inferred from play, where {' and '.join(scores)}. The best "
        "was taken, and --onnx-output can state it."
    )
    return grids[returns.index(max(returns))], [concern]


def _stored(distribution: ActionDistribution) -> ActionDistribution:
    """Return a model's distribution with the arithmetic that an agent's folder has."""
    if isinstance(distribution, Gaussian):
        return replace(distribution, scales="snapped variance")
    return replace(distribution, min_probability=0.0)


@contextmanager
def _advising(model: ModelAgent) -> Iterator[None]:
    """Add to an error in copying a model that it can still be played as it is."""
    try:
        yield
    except McgError as error:
        advice = "it cannot be imported, but it can be the agent as it is"
        raise McgError(f"{model.name}: {error}; {advice}") from error


def _figures_of(found: SearchResult) -> dict[str, Any]:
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


def _setting_of(agent: NetworkAgent, scale: float) -> str:
    """Name what the search chose. `scale` is as `TemperatureGrid.scale` gives it."""
    if isinstance(agent.distribution, Gaussian):
        std = scale * agent.temperature**0.5
        return f"standard deviation {std:.3g} with {agent.distribution.bins} bins"
    return f"temperature {agent.temperature:.3g}"


def _in_words(figures: dict[str, Any]) -> str:
    """Put `_figures_of` into sentences."""

    def with_interval(name: str, form: str) -> str:
        low, high = figures[f"{name}_ci"]
        return f"{figures[name]:{form}} ({low:{form}} to {high:{form}})"

    kept = f" It keeps {with_interval('kept', '.1%')} of the gain." if "kept" in figures else ""
    return (
        f"Over {figures['games']} fresh games, with 95% intervals: "
        f"return {with_interval('return', '.2f')}, "
        f"{with_interval('bits_a_step', '.3f')} bits a step, "
        f"{with_interval('bits_a_game', '.1f')} bits an episode. "
        f"The source scores {with_interval('source_return', '.2f')}, and random play "
        f"{figures['random_return']:.2f}.{kept}"
    )


def _warnings_for(figures: dict[str, Any], keep: float, training_return: float | None) -> list[str]:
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
