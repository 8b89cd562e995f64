"""Error rates by the protocol of Sokota et al. (2022, 2024), for MEME and for any other method.

A game is one episode, with one message of a fixed length that is drawn from the prior. MEME couples
the message as it is, with no whitening, end marker or check.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._legacy.journals import as_measured_now, format_1_keys
from mcg._portable import checked_seed, fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import activity, showing_progress
from mcg.coupling import CouplerConfig, CouplerLike, behaviour_of, checked_noise
from mcg.envs import GameSetup, GameSpec, checked_messages, game_or_function, with_options_of
from mcg.eval._learned_pair import LearnedPair, learned_pair
from mcg.eval._limits import checked_lengths
from mcg.eval._plan import Plan, Subject, check_base_game
from mcg.eval._players import LEARNED, MEME, Player, load_player
from mcg.eval._run import Key, Run, as_list
from mcg.eval._statistics import Row, estimate
from mcg.eval._trial import Cast, Condition, Outcome, TrialRunner, Worker, concurrent_games
from mcg.meme import Channel, Dynamics, load_dynamics
from mcg.priors import BYTES, PriorLike, describe_prior, load_prior, prior_settings
from mcg.priors.models import absolute_name
from mcg.train import Fingerprint, code_fingerprint

_TOKENS = (25, 50, 100)  # The default lengths.


def sweep(
    game: PathLike | GameSpec | Callable[[], gym.Env[Any, Any]],
    *,
    tokens: Sequence[int] | None = None,
    games: int = 100,
    couplers: Sequence[CouplerLike] | None = None,
    agents: Sequence[Any] = (),
    senders: Sequence[Any] = (),
    receiver: Any = None,
    noise: Sequence[float] | None = None,
    states_only: bool | None = None,
    dynamics: Dynamics | str | None = None,
    prior: PriorLike | int = None,
    temperature: float | None = None,
    priority: float = 1.0,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    journal: PathLike | None = None,
    resume: bool = False,
    per_game: PathLike | None = None,
    progress: bool = False,
) -> list[Row]:
    """Play `games` episodes for every combination, each with one message drawn from the prior.

    Args:
        game: A bundled game, a TOML file, a Gymnasium id, or a function that makes a new
            environment at each call. It is the base game, without messages.
        tokens: Message lengths, by default 25, 50 and 100.
        games: Episodes a row.
        couplers: Each in any form that `mcg.load` takes, by default ARIMEC. On text, both forms of
            FIMEC assume uniform tokens, and "fimec-shuffled" is the paper's baseline.
        agents: MEME's, each in any form that `load_agent` takes. The default is the game's own.
        senders: Others, which play the same messages and starts as MEME. Each is a function from
            the coding game's observation to an action, a Stable-Baselines3 model or its file,
            `FILE.py:NAME` for one, a `LearnedPair`, or "learned" to train such a pair.
        receiver: Theirs, if not MEME's: a function as in `MarkovCodingGame`, or a model of the
            two-player game's receiver. A learned pair keeps its own.
        noise: Chances that the executed action is uniform. The default is each agent's own.
        states_only: Whether the receiver sees no actions. The default is each agent's own.
        dynamics: As for `mcg.load`. It implies `states_only`.
        prior: As for `mcg.load`, or a number of equally likely messages. Messages come from a
            language model's top k, by default 50.
        temperature: For an agent that is a model, as in `load_agent`.
        priority: The paper's zeta, which the objective adds to the return for a right guess.
        seed: The rows depend on it, and not on where the games are played.
        jobs: Local processes.
        scheduler: A Dask scheduler's address, to use in place of local processes.
        journal: A file that keeps finished games, which later calls do not play again.
        resume: Without a journal, play only the games that the same call has not finished. They
            are in the user's cache. Either way, a game or an agent that has changed is refused.
        per_game: A CSV file, which gets a row for each game.
        progress: Show a progress bar on standard error.

    Returns:
        One dict for each combination. Each measure has a 95% interval under `<measure>_ci`, and is
        None if some of the row's games lack it.
    """
    run = Run(games, jobs, scheduler, journal, resume, per_game, progress)
    agents, senders, seed = as_list(agents), as_list(senders), checked_seed(seed)
    messages = None
    if isinstance(prior, int | np.integer):
        messages, prior = checked_messages(prior), BYTES  # Like bytes, it has no model.
    lengths = _lengths(tokens, messages)
    if not math.isfinite(priority):
        raise McgError(f"priority must be a finite number, not {priority}")
    spec = game_or_function(game)
    check_base_game(spec)
    has_rivals_only = bool(senders) and not (agents or spec.agent)
    if has_rivals_only and not (couplers is None and dynamics is None and temperature is None):
        raise McgError("couplers, dynamics and temperature are for MEME, so they need an agent")
    agents = [] if has_rivals_only else agents or [None]
    policies = tuple(GameSetup(spec, agent, temperature).agent for agent in agents)
    configs, given_couplers = _configs(as_list("arimec" if couplers is None else couplers))
    with showing_progress(progress):
        model = load_prior(prior)
        played = with_options_of(policies[0], spec) if policies else spec
        pairs = _pairs(senders, receiver, played, messages, priority, seed)
    chosen = {name: config.custom or name for name, config in configs.items()}
    cast = Cast(chosen, pairs, None if dynamics is None else load_dynamics(dynamics))

    described = describe_prior(model)
    # A worker has a working directory of its own.
    prior_name = absolute_name(described["name"]) if model else BYTES
    worker, probes = partial(Worker, cast), _probes(cast, configs)
    plan = Plan(spec, policies, prior_name, prior_settings(described), seed, worker, probes)
    plan = replace(plan, slots=concurrent_games(cast, plan, model, max(lengths)))
    conditions = _conditions(cast, plan, noise, states_only, lengths, messages)
    with closing(TrialRunner(cast, plan, model)) as runner:
        for condition in conditions:  # A row that cannot be played is refused before any is.
            runner.make_game(condition)

    given = {f"coupler {name}": coupler for name, coupler in given_couplers.items()}
    given |= {f"sender {place + 1}": sender for place, sender in enumerate(senders)}
    given |= {"receiver": receiver, "dynamics": dynamics}
    players = list(map(partial(plan.agent_subject, temperature=temperature), policies, agents))
    subjects = _subjects(cast, plan, conditions, players, given)
    keys = {each: Key([described, each[2:]], subjects[each]) for each in conditions}
    old_keys = partial(format_1_keys, plan, model, configs, conditions)
    outcomes = as_measured_now(run.play(plan, model, keys, Outcome, old_keys))
    labels = {each: _labels(cast, plan, each) for each in conditions}
    measures = partial(_measures, priority)
    return run.rows(plan, labels, outcomes, measures, prior=messages or described["name"])


def _lengths(tokens: Sequence[int] | None, messages: int | None) -> list[int]:
    if messages is None:
        return checked_lengths(as_list(_TOKENS if tokens is None else tokens))
    if tokens is not None and as_list(tokens) != [1]:
        raise McgError("tokens has no effect with a number of messages, as each is one token")
    return [1]


def _configs(couplers: list[CouplerLike]) -> tuple[dict[str, CouplerConfig], dict[str, Any]]:
    """Return the couplers by name: loaded, and as they were given."""
    configs: dict[str, CouplerConfig] = {}
    given = {}
    for coupler in couplers:
        config = CouplerConfig(coupler)
        if configs.setdefault(config.name, config).custom is not config.custom:
            raise McgError(f"two couplers are named {config.name!r}, so their rows would be mixed")
        given[config.name] = coupler
    return configs, given


def _pairs(
    senders: list[Any],
    receiver: Any,
    game: GameSpec,
    messages: int | None,
    priority: float,
    seed: int,
) -> list[tuple[Player, Player | None]]:
    """Load each sender with its receiver, and give it a name of its own."""
    shared = None if receiver is None else load_player(receiver, "receiver")
    pairs: list[tuple[Player, Player | None]] = []
    for given in senders:
        sender = given
        if given == LEARNED and messages:
            with activity("Training the learned pair"):
                sender = learned_pair(game, messages, priority=priority, seed=seed)
        elif given == LEARNED:
            raise McgError("the learned pair needs a number of messages, such as --prior 16")
        player, own = load_player(sender, "sender"), shared
        if isinstance(pair := player.function, LearnedPair):
            if pair.policy.shape[1] != messages:
                raise McgError(f"this learned pair needs --prior {pair.policy.shape[1]}")
            own = Player(player.name, "receiver", pair.receiver)
        player.name = _own_name(player.name, [earlier.name for earlier, _ in pairs], MEME)
        pairs.append((player, own))
    if shared and not any(own is shared for _, own in pairs):
        raise McgError("receiver has no effect without a sender that lacks one of its own")
    return pairs


def _own_name(name: str, earlier: list[str], *reserved: str) -> str:
    """Add its place in the list to a name that is taken, so that no two rows look alike."""
    return f"{name} {len(earlier) + 1}" if name in (*earlier, *reserved) else name


def _conditions(
    cast: Cast,
    plan: Plan,
    noise: Sequence[float] | None,
    states_only: bool | None,
    lengths: list[int],
    messages: int | None,
) -> list[Condition]:
    """List the rows. A sender with a receiver of its own plays in each of MEME's channels."""
    levels = [None] if noise is None else list(map(checked_noise, as_list(noise)))
    channels: list[tuple[int | None, float, bool]] = []
    for place, agent in enumerate(plan.agents):
        with plan.make_env(agent) as env:
            for level in levels:
                channel = Channel.of(agent, env, level, states_only, cast.dynamics)
                channels.append((place, channel.noise, channel.states_only))
    bare = [(None, *each[1:]) for each in channels]
    bare = bare or [(None, level or 0.0, bool(states_only)) for level in levels]
    conditions = []
    for sender, (player, receiver) in [(None, (None, None)), *enumerate(cast.senders)]:
        if player and not (receiver or plan.agents):
            raise McgError(f"the sender {player.name} needs --receiver, or --agent for MEME's")
        if player and isinstance(player.function, LearnedPair) and any(it[2] for it in bare):
            raise McgError("the learned pair's receiver must see the actions, and not states only")
        axes = (bare, [None], lengths) if receiver else (channels, cast.couplers, lengths)
        for setting, coupler, length in itertools.product(*axes):
            conditions.append(Condition._make((sender, *setting, coupler, length, messages)))
    if not conditions:
        raise McgError("a sweep needs at least one coupler and one noise level")
    return list(dict.fromkeys(conditions))


def _probes(cast: Cast, configs: dict[str, CouplerConfig]) -> dict[str, Callable[[], Fingerprint]]:
    """Return what fingerprints each of the user's own parts, by its role."""
    probes: dict[str, Callable[[], Fingerprint]] = {
        f"coupler {name}": partial(_coupler_fingerprint, config)
        for name, config in configs.items()
        if config.custom
    }
    for place, (sender, receiver) in enumerate(cast.senders):
        probes[f"sender {place + 1}"] = sender.fingerprint
        if receiver and not isinstance(sender.function, LearnedPair):
            probes["receiver"] = receiver.fingerprint
    if cast.dynamics:
        probes["dynamics"] = partial(code_fingerprint, cast.dynamics)
    return probes


def _coupler_fingerprint(config: CouplerConfig) -> Fingerprint:
    return code_fingerprint(config.custom) | {"play": fingerprint_of(behaviour_of(config))}


def _subjects(
    cast: Cast,
    plan: Plan,
    conditions: list[Condition],
    agents: list[Subject],
    given: dict[str, Any],
) -> dict[Condition, list[Subject]]:
    """Say who takes part in each row. `given` has what the user gave for each other role."""
    subjects = {
        # The learned pair is trained anew for each prior, priority and seed.
        role: Subject.of(role.split()[0], None if given[role] == LEARNED else given[role], probe())
        for role, probe in plan.probes.items()
    }
    found = {}
    for each in conditions:
        roles = ["dynamics", f"coupler {each.coupler}"] if each.coupler else []
        if each.sender is not None:
            is_pair = isinstance(cast.senders[each.sender][0].function, LearnedPair)
            roles += [f"sender {each.sender + 1}", *([] if is_pair else ["receiver"])]
        # Even without MEME, the first agent's options are the game's.
        first = agents[each.agent or 0 :][:1]
        found[each] = [*first, *(subjects[it] for it in roles if it in subjects)]
    return found


def _labels(cast: Cast, plan: Plan, condition: Condition) -> Row:
    sender, receiver = (None, None) if condition.sender is None else cast.senders[condition.sender]
    agents, place = [agent.name for agent in plan.agents], condition.agent
    return {
        "agent": None if place is None else _own_name(agents[place], agents[:place]),
        "noise": condition.noise,
        "coupler": condition.coupler,
        "tokens": condition.tokens,
        "states_only": condition.states_only,
        "sender": sender.name if sender else MEME,
        "receiver": receiver.name if receiver else MEME,
    }


def _measures(priority: float, condition: Condition, outcomes: list[Outcome]) -> Row:
    columns = np.array(outcomes, np.float64).T  # None becomes NaN.
    wrong_tokens, total_reward, steps, message_bits, channel_bits, delivered_bits = columns
    overflows = np.where(np.isnan(channel_bits), np.nan, message_bits > channel_bits)
    return {
        "games": len(outcomes),
        **estimate("error_rate", wrong_tokens > 0, is_rate=True),
        **estimate("token_error_rate", wrong_tokens / condition.tokens, is_rate=True),
        **_if_known("overflow_rate", overflows, is_rate=True),
        **estimate("mean_return", total_reward),
        **estimate("objective", total_reward + priority * (wrong_tokens == 0)),
        **estimate("mean_steps", steps),
        **estimate("message_bits", message_bits),
        **_if_known("channel_bits", channel_bits),
        **_if_known("delivered_bits", delivered_bits),
    }


def _if_known(name: str, samples: np.ndarray, is_rate: bool = False) -> Row:
    """A mean over only some of a row's games would not be of the same games as the others."""
    if np.isfinite(samples).all():
        return estimate(name, samples, is_rate=is_rate)
    return {name: None, f"{name}_ci": [None, None]}
