"""One game of a sweep: one episode, and one message of a fixed length."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from mcg.envs import MarkovCodingGame, rollout, snapshot
from mcg.eval._plan import Plan
from mcg.priors import LanguageModel, UniformBytes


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
            sender, state = sender or env.sender(), snapshot(observation["state"])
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
