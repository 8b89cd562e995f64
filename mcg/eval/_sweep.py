"""Error rates over agents, noise levels, couplers and message lengths."""

import itertools
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import checked_seed, fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import showing_progress
from mcg.agents import Agent
from mcg.coupling import CouplerConfig, CouplerLike, behaviour_of, checked_noise
from mcg.envs import GameSetup, game_or_function, registration_of
from mcg.eval._plan import Plan, source_of_class
from mcg.eval._run import Run, as_list
from mcg.eval._statistics import Row, estimate
from mcg.eval._trial import Condition, Outcome
from mcg.eval._worker import concurrent_games
from mcg.priors import BYTES, LanguageModel, PriorLike, describe_prior, load_prior, prior_settings
from mcg.priors.models import absolute_name


def sweep(
    game: PathLike | Callable[[], gym.Env[Any, Any]],
    *,
    tokens: Sequence[int] = (25, 50, 100),
    games: int = 100,
    couplers: Sequence[CouplerLike] = ("arimec",),
    agents: Sequence[Any] = (),
    noise: Sequence[float] = (0.0,),
    prior: PriorLike = None,
    temperature: float | None = None,
    priority: float = 1.0,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    journal: PathLike | None = None,
    progress: bool = False,
) -> list[Row]:
    """Play `games` episodes for every combination, each with one message drawn from the prior.

    Args:
        game: A bundled game, a TOML file, a Gymnasium id, or a function that makes a new
            environment at each call.
        tokens: Message lengths.
        games: Episodes a row.
        couplers: Each in any form that `mcg.load` takes. On text, both forms of FIMEC assume
            uniform tokens, and "fimec-shuffled" is the paper's baseline.
        agents: Each in any form that `load_agent` takes. The default is the game's own.
        noise: Chances that the executed action is uniform.
        prior: As for `mcg.load`. Messages come from a language model's top k, by default 50.
        temperature: For a model, as in `load_agent`.
        priority: The paper's zeta, which the objective adds to the return for a right guess.
        seed: The rows depend on it, and not on where the games are played.
        jobs: Local processes.
        scheduler: A Dask scheduler's address, to use in place of local processes.
        journal: A file that keeps finished games for later calls. By default, one in the user's
            cache lasts until the sweep completes, provided that the agents are given by name.
        progress: Show a progress bar on standard error.

    Returns:
        One dict for each combination. Each measure has a 95% interval under `<measure>_ci`.
    """
    tokens, couplers, agents, noise = map(as_list, (tokens, couplers, agents, noise))
    seed = checked_seed(seed)
    if min(games, jobs, min(tokens, default=0)) < 1:
        raise McgError("games, jobs and tokens must be at least 1")
    configs = _configs(couplers, noise)
    with showing_progress(progress):
        spec, model = game_or_function(game), load_prior(prior)
    policies = tuple(GameSetup(spec, agent, temperature).agent for agent in agents or [None])
    described, registration = describe_prior(model), registration_of(spec.environment)
    # A worker has a working directory of its own.
    prior_name = absolute_name(described["name"]) if model else BYTES
    settings = prior_settings(described)
    chosen = {name: config.custom or name for name, config in configs.items()}
    plan = Plan(spec, registration, policies, prior_name, settings, chosen, seed)
    axes = range(len(plan.agents)), map(float, noise), configs, map(int, tokens)
    conditions = list(dict.fromkeys(itertools.starmap(Condition, itertools.product(*axes))))
    if not conditions:
        raise McgError("a sweep needs at least one coupler and one noise level")

    plan = replace(plan, slots=concurrent_games(plan, model, int(max(tokens))))
    run = Run(games, jobs, scheduler, journal, progress)
    outcomes = run.play(plan, model, _keys(plan, model, configs, conditions), Outcome, agents)
    return [
        {**condition._asdict(), "agent": policies[condition.agent].name}
        | _measures(each, condition.tokens, priority)
        for condition, each in outcomes.items()
    ]


def _configs(couplers: Sequence[CouplerLike], noise: Sequence[float]) -> dict[str, CouplerConfig]:
    configs: dict[str, CouplerConfig] = {}
    for coupler in couplers:
        config = CouplerConfig(coupler, noise=max(map(checked_noise, noise), default=0.0))
        if configs.setdefault(config.name, config).custom is not config.custom:
            raise McgError(f"two couplers are named {config.name!r}, so their rows would be mixed")
    return configs


def _keys(
    plan: Plan,
    model: LanguageModel | None,
    configs: dict[str, CouplerConfig],
    conditions: list[Condition],
) -> dict[Condition, str]:
    """Hash what decides each condition's games. Stored journals rest on these keys."""
    prior = describe_prior(model)
    network = model.predictor.checkpoint.network if model else None
    if network and network.as_format_1() is not network:
        prior["reading"] = 2  # Games that were played under the wrong logits do not count.
    setting = plan.game.environment, repr(plan.game.options), prior, plan.seed
    versions = {name: _version(config) for name, config in configs.items()}
    return {
        c: fingerprint_of(setting, _identity(plan.agents[c.agent]), c[1:], *versions[c.coupler])
        for c in conditions
    }


def _identity(agent: Agent) -> Any:
    """Wrappers change the games too. Stored keys leave out the two that format 2 has."""
    environment = agent.training_env
    return (
        agent.fingerprint if environment.to_view() else [agent.fingerprint, environment.to_json()]
    )


def _version(config: CouplerConfig) -> list[Any]:
    """A user's coupler changes under one name, and a journal's old games must not stand for it."""
    if config.custom is None:
        return []
    source = source_of_class(config.custom) or secrets.token_hex(8)
    return [source, repr(getattr(config.custom, "__dict__", None)), behaviour_of(config)]


def _measures(outcomes: list[Outcome], tokens: int, priority: float) -> Row:
    wrong_tokens, total_reward, steps, message_bits, channel_bits = np.array(outcomes).T
    return {
        "games": len(outcomes),
        **estimate("error_rate", wrong_tokens > 0, is_rate=True),
        **estimate("token_error_rate", wrong_tokens / tokens, is_rate=True),
        **estimate("overflow_rate", message_bits > channel_bits, is_rate=True),
        **estimate("mean_return", total_reward),
        **estimate("objective", total_reward + priority * (wrong_tokens == 0)),
        **estimate("mean_steps", steps),
        **estimate("message_bits", message_bits),
        **estimate("channel_bits", channel_bits),
    }
