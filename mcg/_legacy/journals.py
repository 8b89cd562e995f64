"""Journals of format 1: the keys under which they hold their games, and what those measured."""

import inspect
import re
import secrets
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mcg._legacy.agents import view_of
from mcg._legacy.priors import was_misread
from mcg._portable import fingerprint_of
from mcg.coupling import behaviour_of
from mcg.priors import describe_prior
from mcg.train import random_digests

FIRST_LINE_1 = b'{"mcg_journal": 1}'


def format_1_names(
    notes: dict[str, Any], plan: Any, keys: dict[Any, str], names: dict[Any, list[str]]
) -> dict[str, str]:
    """Map each game's old name to its new one.

    The first game that was played under an id had the plain keys, and a note of its fingerprint.
    Any other had its fingerprint added to them.
    """
    game, fingerprint = plan.game, _game_fingerprint(plan)
    first = notes.get(fingerprint_of(game.environment, repr(game.options)), fingerprint)
    suffix = "" if first == fingerprint else fingerprint
    return {
        f"{key}{suffix}-{number}": name
        for condition, key in keys.items()
        for number, name in enumerate(names[condition])
    }


def format_1_keys(
    plan: Any, model: Any, couplers: dict[str, Any], conditions: Sequence[Any]
) -> dict[Any, str]:
    """Return the key of each condition that format 1 had: MEME, with a receiver of actions."""
    prior = describe_prior(model)
    if was_misread(model):
        prior["reading"] = 2  # Games that were played under the wrong logits do not count.
    setting = plan.game.environment, repr(plan.game.options), prior, plan.seed
    versions = {name: _version(config) for name, config in couplers.items()}
    return {
        it: fingerprint_of(
            setting,
            _identity(plan.agents[it.agent]),
            (it.noise, it.coupler, it.tokens),
            *versions[it.coupler],
        )
        for it in conditions
        if it.sender is None and not it.states_only and it.messages is None
    }


def format_1_watch_keys(plan: Any, seen: Any, conditions: Sequence[Any]) -> dict[Any, str]:
    """Return each condition's key in a sweep over footage, of which `seen` has the settings."""
    played = plan.game.environment, repr(plan.game.options), plan.agents[0].fingerprint, plan.seed
    return {each: fingerprint_of(played, seen, each) for each in conditions}


def as_measured_now(outcomes: dict[Any, list[Any]]) -> dict[Any, list[Any]]:
    """Leave unknown what format 1's games did not measure, and say so.

    They have no `delivered_bits`. Under noise their `channel_bits` were an entropy.
    """
    count, result = 0, dict(outcomes)
    for condition, games in outcomes.items():
        are_old = [condition.sender is None and each.delivered_bits is None for each in games]
        count += sum(are_old)
        result[condition] = [
            each._replace(channel_bits=None) if is_old and condition.noise else each
            for each, is_old in zip(games, are_old, strict=True)
        ]
    if count:
        warnings.warn(
            f"{count} of the journal's games are from a release that did not measure "
            "delivered_bits, or channel_bits and overflow_rate under noise, so their rows leave "
            "those empty; a new journal has them all",
            stacklevel=3,
        )
    return result


def _game_fingerprint(plan: Any) -> str:
    with plan.make_env() as env:
        settings = env.spec and (env.spec.max_episode_steps, env.spec.kwargs)
        first, second = (list(random_digests(env, 0)) for _ in range(2))
    played = first if first == second else None
    return fingerprint_of(re.sub(r" at 0x\w+", "", repr(settings)), played)


def _version(config: Any) -> list[Any]:
    if config.custom is None:
        return []
    try:
        source = fingerprint_of(inspect.getsource(sys.modules[type(config.custom).__module__]))
    except (OSError, TypeError, KeyError):
        source = secrets.token_hex(8)
    return [source, repr(getattr(config.custom, "__dict__", None)), behaviour_of(config)]


def _identity(agent: Any) -> Any:
    """The keys leave out the two wrappers that an agent of format 2 could have."""
    environment = agent.training_env
    return agent.fingerprint if view_of(environment) else [agent.fingerprint, environment.to_json()]
