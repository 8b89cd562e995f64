"""Importing a model, from the first check to the written folder."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.adapters import sb3
from mcg.agents import AGENT_FOLDERS, Agent, NetworkAgent, make_distribution, write_agent
from mcg.envs import GameSpec, collect_observations, find_game
from mcg.importing._card import figures_of, in_words, setting_of, warnings_for
from mcg.importing._search import search
from mcg.importing._temperature_grid import GREEDY, TemperatureGrid
from mcg.portable import checked_seed

_VISITED_STEPS, _SAMPLED_EVERY = 1000, 7


def import_agent(
    game: PathLike | GameSpec,
    source: Any,
    output: PathLike,
    *,
    keep: float = 0.95,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Agent:
    """Turn a Stable-Baselines3 model into an agent's folder, with as many bits as it can spare.

    The policy must be a multilayer perceptron of built-in parts. No pickle is run.

    Args:
        game: A bundled game's name, a TOML file or a Gymnasium id.
        source: A zip file, a run folder of rl-baselines3-zoo, or a live model.
        output: The agent's folder. Its card and `agent.json` hold the measured figures.
        keep: The share of the source's gain over random play to keep, from 0 to 1.
        seed: Fixes the games that are played.
        overwrite: Replace an existing agent.
        progress: Report each setting that is tried, and the result, on standard error.
    """
    if not 0 <= keep <= 1:
        raise McgError(f"keep must be a share from 0 to 1, such as 0.95, not {keep}")
    seed = checked_seed(seed)
    spec, name = find_game(game), Path(output).resolve().name
    AGENT_FOLDERS.check_output(output, overwrite)
    trained = sb3.read_model(source)
    if trained.other_wrappers:
        raise McgError(
            f"{source} was trained inside {', '.join(trained.other_wrappers)}, which an imported "
            "agent cannot bring along; wrap the environment yourself, and pass the zip as agent="
        )
    if trained.mean_return is not None:  # That is better evidence than a suspicion.
        trained = replace(trained, suspicion=None)

    def say(line: str) -> None:
        if progress:
            print(line, file=sys.stderr)

    with spec.make_env() as base:
        as_it_is = sb3.SB3Agent(trained, temperature=1.0)
        as_it_is.check_fits(env := as_it_is.wrap(base))
        actor = as_it_is.network
        distribution = make_distribution(trained.policy.action_space, squashed=actor.squashed)
        try:
            network = sb3.portable_copy(trained.policy, env.observation_space, trained.statistics)
            wrappers = as_it_is.wrappers_for(base)
            grid = TemperatureGrid(NetworkAgent(name, network, distribution, wrappers))
            seen = collect_observations(grid.at(GREEDY), env, _VISITED_STEPS, seed)
            for observation in (seen := seen[::_SAMPLED_EVERY]):
                actor.check_copy(observation, network(observation))
        except McgError as error:
            advice = "it cannot be imported, but it can be the agent as it is"
            raise McgError(f"{trained.name}: {error}; {advice}") from error
        scale = grid.scale(seen)

        def report(agent: NetworkAgent, share: float) -> None:
            say(f"{setting_of(agent, scale)} keeps about {share:.0%}")

        found = search(grid, actor.is_deterministic, env, seen, keep, seed, report)

    figures = figures_of(found)
    result = f"{setting_of(found.agent, scale)}. {in_words(figures)}"
    concerns = warnings_for(figures, keep, trained.mean_return)
    heading = f"# {name}\n\nAn agent for {spec.name}, imported from {trained.name} at {result}"
    notes: dict[str, Any] = {
        "environment": spec.environment,
        "options": spec.options,
        "source": trained.name,
    }
    notes |= {"keep": float(keep), "seed": seed, **figures}
    card = "\n\n".join([heading, *concerns]) + "\n"
    write_agent(output, found.agent, card=card, training=notes)
    say(f"Wrote {output}, at {result}")
    for concern in concerns:
        warnings.warn(concern, stacklevel=2)
    return found.agent
