"""Proximal policy optimisation (Schulman et al., 2017) of the maximum-entropy objective.

Each step's reward is lowered by `temperature` times the policy's KL divergence from the uniform
one. That is an entropy bonus which is never positive, so a longer episode cannot collect more of
it. Unlike PPO's usual bonus it enters the values, so the policy plans for entropy to come.

Sparse rewards are found by a bonus for states that lie far from the rollout's others, which is the
nearest-neighbour estimate of the states' entropy (Seo et al., 2021, arXiv 2102.09430).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import FloatSchedule

from mcg._utils.errors import McgError
from mcg.train._actor_critic import SoftPPOPolicy
from mcg.train._copies import Copies, Steps
from mcg.train._distributions import Distributions, distributions_of
from mcg.train._off_policy import policy_aliases
from mcg.train._passes import passes_of

_REFERENCE_STATES = 256  # A state's novelty is measured against so many of the rollout's.
_NEIGHBOURS = 4  # It rests on the mean distance to this many of them.
# The advantages' scale falls by no more than this factor a rollout. Those of a rollout without a
# failure are mere noise, and scaling them up would shake a good policy apart.
_SCALE_DECAY = 0.97


class _Rollout(NamedTuple):
    """Steps to learn from, along the first axis of each part."""

    inputs: Any
    masks: Any
    draws: np.ndarray
    log_probs: np.ndarray
    advantages: np.ndarray
    returns: np.ndarray  # In the value head's units.


class SoftPPO(OnPolicyAlgorithm):
    """A Stable-Baselines3 algorithm. Options that are not listed here are as in its `PPO`.

    Args:
        temperature: The reward that a nat of entropy is worth. It may change between rollouts.
        noise: The actuator noise that it adds to its actions. Information then replaces entropy.

    Attributes:
        novelty: The standard deviation of the exploration bonus, in units of reward.
        entropy: The policy's mean over the last rollout, in nats a step.
        advantage_std: That of recent rollouts, in units of reward.
        gives_infos: Whether callbacks find each copy's `infos` among their `locals`.
    """

    policy_aliases = policy_aliases(SoftPPOPolicy)
    policy: SoftPPOPolicy

    def __init__(
        self,
        policy: str | type[SoftPPOPolicy],
        env: GymEnv | str,
        *,
        temperature: float = 0.0,
        noise: float = 0.0,
        learning_rate: float | Schedule = 1e-3,
        n_steps: int = 128,
        batch_size: int = 512,
        n_epochs: int = 4,
        gamma: float = 0.99,
        gae_lambda: float = 0.95,
        clip_range: float | Schedule = 0.2,
        target_kl: float | None = None,
        vf_coef: float = 0.5,
        max_grad_norm: float = 1.0,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(
            policy,
            env,
            learning_rate,
            n_steps,
            gamma,
            gae_lambda,
            ent_coef=0.0,
            vf_coef=vf_coef,
            max_grad_norm=max_grad_norm,
            use_sde=False,
            sde_sample_freq=-1,
            tensorboard_log=tensorboard_log,
            stats_window_size=stats_window_size,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=False,
            supported_action_spaces=(spaces.Box, spaces.Discrete, spaces.MultiDiscrete),
        )
        self.temperature, self.noise, self.novelty = temperature, noise, 0.0
        self.entropy = self.advantage_std = 0.0
        self.batch_size, self.n_epochs, self.clip_range = batch_size, n_epochs, clip_range
        self.target_kl, self.gives_infos = target_kl, True
        self._rng = np.random.default_rng(seed)
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        super()._setup_model()
        self._passes = passes_of(self.policy)
        if self.env is not None:  # The policy transposes images itself.
            self.env = self.env.unwrapped

    def set_random_seed(self, seed: int | None = None) -> None:
        super().set_random_seed(seed)
        self._rng = np.random.default_rng(seed)

    def distributions(self, observations: Any, masks: np.ndarray | None) -> Distributions:
        """Return the policy for a batch."""
        parameters = self._passes.actor(self._passes.inputs(observations))
        return distributions_of(parameters, self.action_space, masks, self.noise)

    def collect_rollouts(
        self, env: Any, callback: BaseCallback, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        """Step some `Copies`, and keep the soft advantages. False means that a callback stopped."""
        self.policy.set_training_mode(False)
        callback.on_rollout_start()
        played, steps = [], []
        for _ in range(n_rollout_steps):
            seen, masks = self._last_obs, env.masks
            policy = self.distributions(seen, masks)
            draws = policy.draw(self._rng)
            actions = policy.actions(draws)
            step = env.advance(actions)
            self._last_obs = new_obs = step.observations
            self.num_timesteps += int(np.count_nonzero(step.is_real))
            played.append((seen, masks, draws.T))
            steps.append(step)
            if self.gives_infos:
                rewards, dones, infos = step.rewards, step.ended, env.infos(step)
                self._update_info_buffer(infos, dones)
                callback.update_locals(locals())
            if not callback.on_step():
                return False
        self._observations, masks, draws = map(_joined, zip(*played, strict=True))
        self._rollout = self._scored(env, masks, draws, steps)
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        """Take gradient steps on the rollout."""
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        clip_range = FloatSchedule(self.clip_range)(self._current_progress_remaining)
        for batch in self._batches():
            divergence = self._set_gradients(batch, clip_range)
            if not math.isfinite(divergence):
                raise McgError("training diverged; try a lower learning rate")
            if self.target_kl and divergence > 1.5 * self.target_kl:
                break
            self.policy.optimizer.step()
        self._n_updates += self.n_epochs
        self.policy.observe(self._observations)
        self.logger.record("train/approx_kl", divergence)

    def _set_gradients(self, batch: _Rollout, clip_range: float) -> float:
        """Differentiate the loss, and return the KL divergence from the policy that played.

        The loss is the batch's mean of

            vf_coef * (value - return)^2
            - (min(ratio * advantage, clip(ratio) * advantage) + temperature * bonus) / scale
        """
        parameters, values = self._passes.forward(batch.inputs, learning=True)
        policy = distributions_of(parameters, self.action_space, batch.masks, self.noise)
        log_probs, scores = policy.log_prob(batch.draws.T)
        log_ratio = log_probs - batch.log_probs
        ratio = np.exp(log_ratio)
        is_unclipped = np.sign(batch.advantages) * (ratio - 1) < clip_range
        gain = is_unclipped * ratio * batch.advantages * scores
        gain += self.temperature * policy.bonus_gradient()
        # Both terms share one divisor, which keeps the temperature in units of reward.
        scale, count = self.advantage_std + self.temperature + 1e-8, len(values)
        by_values = (values - batch.returns) * (2 * self.vf_coef / count)
        self._passes.backward(gain / (-scale * count), by_values, self.max_grad_norm)
        return float((ratio - 1 - log_ratio).mean())

    def _scored(self, env: Copies, masks: Any, draws: np.ndarray, steps: list[Steps]) -> _Rollout:
        """Add the bonuses to the rewards, and estimate the advantages (Schulman et al., 2016)."""
        rewards = np.array([step.rewards for step in steps])  # (steps, copies), as are the next.
        goes_on = ~np.array([step.ended for step in steps])
        is_real = np.array([step.is_real for step in steps])
        if not self._n_updates:
            self.policy.observe(self._observations)
        passes, head = self._passes, self.policy.value_net
        mean, std = head.mean.item(), head.std.item()

        def values_of(observations: Any) -> np.ndarray:
            return passes.forward(passes.inputs(observations))[1] * std + mean

        inputs = passes.inputs(self._observations)
        parameters, values = passes.forward(inputs)
        policy = distributions_of(parameters, self.action_space, masks, self.noise)
        bonus = policy.bonus()
        self.entropy = float(bonus.mean(where=is_real.ravel()))
        rewards -= self.temperature * (policy.most_bonus() - bonus).reshape(rewards.shape)
        if self.novelty:  # An action is rewarded for the state that it leads to.
            novelty = _novelty(passes.standardised(inputs)).reshape(rewards.shape)
            rewards[:-1] += self.novelty * novelty[1:] * goes_on[:-1]
        cut = [(at, *each) for at, step in enumerate(steps) for each in step.cut_short.items()]
        if cut:  # A time limit is no end of the game.
            times, copies, lasts = map(list, zip(*cut, strict=True))
            rewards[times, copies] += self.gamma * values_of(env.stacked(lasts))

        values = np.vstack([values.reshape(rewards.shape) * std + mean, values_of(self._last_obs)])
        advantages = rewards + self.gamma * goes_on * values[1:] - values[:-1]
        decays = self.gamma * self.gae_lambda * goes_on
        for time in reversed(range(len(steps) - 1)):
            advantages[time] += decays[time] * advantages[time + 1]
        returns, advantages = (advantages + values[:-1])[is_real], advantages[is_real]
        self.advantage_std = max(float(advantages.std()), _SCALE_DECAY * self.advantage_std)

        head.observe(head.mean.new_tensor(returns))
        played = inputs, masks, draws, policy.log_prob(draws.T)[0]
        targets = advantages - advantages.mean(), (returns - head.mean.item()) / head.std.item()
        real = np.flatnonzero(is_real)
        return _Rollout._make(
            [*(_picked(part, real) for part in played), *np.array(targets, np.float32)]
        )

    def _batches(self) -> Iterator[_Rollout]:
        count = len(self._rollout.draws)
        for _ in range(self.n_epochs):
            order = self._rng.permutation(count)
            for rows in np.array_split(order, math.ceil(count / self.batch_size)):
                yield _Rollout(*(_picked(part, rows) for part in self._rollout))

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_observations", "_rollout", "_passes", "_rng"]


def _joined(batches: Sequence[Any]) -> Any:
    if isinstance(batches[0], dict):
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return None if batches[0] is None else np.concatenate(batches)


def _picked(values: Any, rows: np.ndarray) -> Any:
    if isinstance(values, dict):
        return {key: part.take(rows, 0) for key, part in values.items()}
    return None if values is None else values.take(rows, 0)


def _novelty(features: np.ndarray) -> np.ndarray:
    """Score how far each state is from the others, from (batch, features) to standard scores."""
    states = torch.from_numpy(features)
    references = states[torch.randperm(len(states))[:_REFERENCE_STATES]]
    distances = torch.cdist(states, references)
    nearest = distances.topk(min(_NEIGHBOURS, len(references)), largest=False).values
    scores = nearest.mean(1).log1p().numpy()
    return (scores - scores.mean()) / (scores.std() + 1e-3)
