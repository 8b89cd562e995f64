"""Error rates by the protocol of Sokota et al. (2024), over agents, noise, couplers and lengths.

A game is one episode, with one message of a fixed length that is drawn from the prior. The message
is coupled as it is, with no whitening, end marker or check.
"""

import copy
import itertools
import math
import secrets
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._legacy.journals import format_1_keys
from mcg._portable import checked_seed, fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import showing_progress
from mcg.coupling import CouplerConfig, CouplerLike, behaviour_of, checked_noise
from mcg.envs import (
    GameSetup,
    MarkovCodingGame,
    game_or_function,
    rollout,
    snapshot,
)
from mcg.eval._plan import Plan, random_digests, source_of_class
from mcg.eval._run import Batches, Result, Run, as_list
from mcg.eval._statistics import Row, estimate
from mcg.priors import (
    BYTES,
    LanguageModel,
    PriorLike,
    UniformBytes,
    describe_prior,
    load_prior,
    prior_settings,
)
from mcg.priors.models import absolute_name, in_lockstep


class Condition(NamedTuple):
    """One row of a sweep. `agent` is an index into the plan's agents."""

    agent: int
    noise: float
    coupler: str
    tokens: int


class Outcome(NamedTuple):
    """One game's results. The bits are the information of the message, and of the actions."""

    wrong_tokens: int
    total_reward: float
    steps: int
    message_bits: float
    channel_bits: float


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
    described = describe_prior(model)
    # A worker has a working directory of its own.
    prior_name = absolute_name(described["name"]) if model else BYTES
    settings = prior_settings(described)
    chosen = {name: config.custom or name for name, config in configs.items()}
    plan = Plan(spec, policies, prior_name, settings, chosen, seed, _Worker)
    axes = range(len(plan.agents)), map(float, noise), configs, map(int, tokens)
    conditions = list(dict.fromkeys(itertools.starmap(Condition, itertools.product(*axes))))
    if not conditions:
        raise McgError("a sweep needs at least one coupler and one noise level")

    plan = replace(plan, slots=_concurrent_games(plan, model, int(max(tokens))))
    run = Run(games, jobs, scheduler, journal, progress)
    versions = {name: _version(config) for name, config in configs.items()}
    keys = {each: _key(plan, described, each, versions[each.coupler]) for each in conditions}
    old_keys = partial(format_1_keys, plan, model, versions, conditions)
    outcomes = run.play(plan, model, keys, Outcome, agents, old_keys)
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


def _key(plan: Plan, prior: dict[str, Any], condition: Condition, version: list[Any]) -> str:
    """Hash what decides a condition's games. Stored journals rest on this."""
    game, agent = plan.game, plan.agents[condition.agent]
    setting = game.environment, repr(game.options), prior, plan.seed
    player = agent.fingerprint, agent.training_env.to_json()
    return fingerprint_of(setting, player, condition[1:], version)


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


class _Worker:
    """Plays one game in each slot. The games take turns, and share forward passes of the prior."""

    def __init__(self, plan: Plan, model: LanguageModel | None) -> None:
        self._plan, self._model = plan, model
        self._runner: TrialRunner | None = None

    def close(self) -> None:
        if self._runner:
            self._runner.close()

    def play(self, batches: Batches) -> Generator[Result, None, None]:
        """Play in any order, with as many slots as the plan has."""
        queue, slots = iter(batches.items()), min(self._plan.slots, len(batches))
        if slots > 1:
            yield from in_lockstep(self._slot(queue) for _ in range(slots))
        else:
            self._runner = self._runner or TrialRunner(self._plan, self._model)
            yield from _play(self._runner, queue)

    def _slot(self, queue: Iterator[tuple[int, list[Condition]]]) -> Generator[Result, None, None]:
        with closing(TrialRunner(self._plan, self._model)) as runner:
            yield from _play(runner, queue)


def _concurrent_games(plan: Plan, model: LanguageModel | None, tokens: int) -> int:
    """Return how many games a process should play at once. It must not change any of them."""
    if model is None or not all(isinstance(coupler, str) for coupler in plan.couplers.values()):
        return 1  # A user's coupler may keep state between games.
    slots = model.predictor.batch_size(tokens)
    return slots if slots > 1 and _copies_are_independent(plan) else 1


def _play(runner: "TrialRunner", queue: Iterator[tuple[int, list[Condition]]]) -> Iterator[Result]:
    for index, conditions in queue:
        for condition in conditions:
            yield index, condition, runner.play(index, condition)


def _copies_are_independent(plan: Plan) -> bool:
    """An environment may keep global state, such as NumPy's generator, or need the main thread."""

    def slot() -> Generator[list[object], None, None]:
        with plan.make_env() as first, plan.make_env() as second:
            yield [list(random_digests(first, 0)), list(random_digests(second, 1))]
            turns = zip(random_digests(first, 0), random_digests(second, 1), strict=True)
            yield list(map(list, zip(*turns, strict=True)))

    with suppress(Exception):
        alone, in_turns = in_lockstep([slot()])
        return alone == in_turns
    return False


class TrialRunner:
    """Plays a plan's games one after another, in one environment for each agent."""

    def __init__(self, plan: Plan, model: LanguageModel | None) -> None:
        self._plan, self._model = plan, model
        self._envs = list(map(plan.make_env, plan.agents))

    def close(self) -> None:
        for env in self._envs:
            env.close()

    def play(self, index: int, condition: Condition) -> Outcome:
        """Play game number `index`.

        The index alone fixes the start and the message's tokens, so conditions are compared on
        common random numbers, and a row does not depend on what else the sweep holds.
        """
        prior = self._prior(condition.tokens)
        env = MarkovCodingGame(
            self._envs[condition.agent],
            self._plan.agents[condition.agent],
            prior=prior,
            priority=0.0,
            coupler=self._plan.couplers[condition.coupler],
            noise=condition.noise,
        )
        seed = np.random.SeedSequence([self._plan.seed, index]).generate_state(1).item()
        sender: Any = None
        state = None

        def act(observation: dict[str, Any], episode_start: bool) -> Any:
            nonlocal sender, state
            sender, state = sender or env.sender(), snapshot(env.state_of(observation))
            return sender.act(state)

        total_reward, steps = 0.0, 0
        for step in rollout(env, act, seed):
            if condition.noise:
                sender.observe(state, step.action)
            total_reward, steps = total_reward + step.reward, steps + 1
            if step.episode_end:
                break
        message = step.observation["message"]
        wrong_tokens = int((step.info["guess"] != message).sum())
        message_bits = -prior.evaluate(message.tolist()) / math.log(2)
        return Outcome(wrong_tokens, total_reward, steps, message_bits, sender.bits)

    def _prior(self, tokens: int) -> Any:
        if self._model is None:
            return UniformBytes(tokens)
        model = copy.copy(self._model)  # The copies share what the model has predicted.
        model.length = tokens
        return model
