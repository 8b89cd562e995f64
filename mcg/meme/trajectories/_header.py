"""A trajectory's header: what a receiver must match. Nothing in it depends on the message."""

from typing import Any

from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.codes import FORMAT_VERSION
from mcg.coupling import CouplerConfig
from mcg.priors import BYTES, LanguageModel, prior_header

Header = dict[str, Any]

_NUMBER = (int, float)
# The type of each field that every header has.
_FIELDS = {"game": str, "coupler": str, "seed": int, "noise": _NUMBER, "agent": dict, "prior": dict}
# Those within its agent and its prior.
_NAMED_FIELDS = {"name": str, "fingerprint": str}
# Those that a prior adds if it is a language model.
_SETTING_FIELDS = {"prompt": str, "temperature": _NUMBER, "top_k": (int, type(None))}
# Format 2 with the prior's `top_p`. Older releases would ignore that field, so they must refuse it.
_TOP_P_FORMAT = 3


def make_header(
    game: str,
    config: CouplerConfig,
    agent: Agent,
    model: LanguageModel | None,
    agent_fingerprint: str,
) -> Header:
    """Describe a sender, given what `agent.fingerprint_at` says of the first observation."""
    prior = prior_header(model)
    return {
        "format_version": _TOP_P_FORMAT if "top_p" in prior else FORMAT_VERSION,
        "game": game,
        "coupler": config.name,
        "seed": config.seed,
        "noise": config.noise,
        "agent": {"name": agent.name, "fingerprint": agent_fingerprint, **agent.header_entries()},
        "prior": prior,
    }


def check_header(header: Any) -> None:
    """Raise `McgError` unless every field is there, with its type."""
    _check_fields(header, {"format_version": int}, "header")
    version = header["format_version"]
    if not 1 <= version <= _TOP_P_FORMAT:
        advice = "is newer; upgrade markov-coding-games" if version > 0 else "does not exist"
        raise McgError(
            f"this release reads up to format {_TOP_P_FORMAT}, and format {version} {advice}"
        )
    _check_fields(header, _FIELDS, "header")
    _check_fields(header["agent"], _NAMED_FIELDS, "header's agent")
    _check_fields(header["prior"], _NAMED_FIELDS, "header's prior")
    if header["prior"]["fingerprint"] != BYTES:
        _check_fields(header["prior"], {"tokenizer": str, **_SETTING_FIELDS}, "header's prior")
    if version == _TOP_P_FORMAT or "top_p" in header["prior"]:
        _check_fields(header["prior"], {"top_p": _NUMBER}, "header's prior")


def _check_fields(table: Any, fields: dict[str, Any], place: str) -> None:
    if not isinstance(table, dict):
        raise McgError(f"the {place} is not a JSON object")
    for key, kind in fields.items():
        if key not in table:
            raise McgError(f"the {place} has no {key!r}")
        value = table[key]
        if not isinstance(value, kind) or (isinstance(value, int) and abs(value) >= 2**64):
            raise McgError(f"the {place} has an invalid {key!r}")
