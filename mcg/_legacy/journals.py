"""The keys under which journals of format 1 hold their games."""

from collections.abc import Sequence
from typing import Any

from mcg._legacy.agents import view_of
from mcg._legacy.priors import was_misread
from mcg._portable import fingerprint_of
from mcg.priors import describe_prior

FIRST_LINE_1 = b'{"mcg_journal": 1}'


def format_1_names(
    notes: dict[str, str],
    game: Any,
    fingerprint: str,
    keys: dict[Any, str],
    names: dict[Any, list[str]],
) -> dict[str, str]:
    """Map each game's old name to its new one.

    The first game that was played under an id had the plain keys, and a note of its fingerprint.
    Any other had its fingerprint added to them.
    """
    first = notes.get(fingerprint_of(game.environment, repr(game.options)), fingerprint)
    suffix = "" if first == fingerprint else fingerprint
    return {
        f"{key}{suffix}-{number}": name
        for condition, key in keys.items()
        for number, name in enumerate(names[condition])
    }


def format_1_keys(
    plan: Any, model: Any, versions: dict[str, list[Any]], conditions: Sequence[Any]
) -> dict[Any, str]:
    """Return each condition's key in a sweep by the paper's protocol. `versions` are by coupler."""
    prior = describe_prior(model)
    if was_misread(model):
        prior["reading"] = 2  # Games that were played under the wrong logits do not count.
    setting = plan.game.environment, repr(plan.game.options), prior, plan.seed
    return {
        it: fingerprint_of(
            setting,
            _identity(plan.agents[it.agent]),
            (it.noise, it.coupler, it.tokens),
            *versions[it.coupler],
        )
        for it in conditions
    }


def _identity(agent: Any) -> Any:
    """The keys leave out the two wrappers that an agent of format 2 could have."""
    environment = agent.training_env
    return agent.fingerprint if view_of(environment) else [agent.fingerprint, environment.to_json()]
