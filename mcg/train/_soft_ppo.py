"""Proximal policy optimisation (Schulman et al., 2017) of the maximum-entropy objective.

Each step's reward is lowered by `temperature` times the policy's KL divergence from the uniform
one. That is an entropy bonus which is never positive, so a longer episode cannot collect more of
it. Unlike PPO's usual bonus it enters the values, so the policy plans for entropy to come.

Sparse rewards are found by a bonus for states that lie far from the rollout's others, which is the
nearest-neighbour estimate of the states' entropy (Seo et al., 2021, arXiv 2102.09430).
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import obs_as_tensor
from stable_baselines3.common.vec_env import VecEnv

from mcg._utils.errors import McgError
from mcg.train._actor_critic import SoftPPOPolicy
from mcg.train._off_policy import policy_aliases

_REFERENCE_STATES = 256  # A state's novelty is measured against so many of the rollout's.
_NEIGHBOURS = 4  # It rests on the mean distance to this many of them.
# The advantages' scale falls by no more than this factor a rollout. Those of a rollout without a
# failure are mere noise, and scaling them up would shake a good policy apart.
_SCALE_DECAY = 0.97


class SoftPPO(OnPolicyAlgorithm):
    """A Stable-Baselines3 algorithm. Options that are not listed here are as in its `PPO`.

    Args:
        temperature: The reward that a nat of entropy is worth. It may change between rollouts.

    Attributes:
        novelty: The standard deviation of the exploration bonus, in units of reward.
        entropy: The policy's mean over the last rollout, in nats a step.
        advantage_std: That of recent rollouts, in units of reward.
    """

    policy_aliases = policy_aliases(SoftPPOPolicy)
    policy: SoftPPOPolicy

    def __init__(
        self,
        policy: str | type[SoftPPOPolicy],
        env: GymEnv | str,
        *,
        temperature: float = 0.0,
        learning_rate: float | Schedule = 1e-3,
        n_steps: int = 128,
        batch_size: int = 512,
        n_epochs: int = 5,
        gamma: float = 0.99,
        gae_lambda: float = 0.95,
        clip_range: float = 0.2,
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
        self.temperature, self.novelty = temperature, 0.0
        self.entropy = self.advantage_std = 0.0
        self.batch_size, self.n_epochs, self.clip_range = batch_size, n_epochs, clip_range
        if _init_setup_model:
            self._setup_model()

    @torch.no_grad()
    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
    ) -> bool:
        """Fill the buffer with draws and their soft advantages. False means a callback stopped."""
        policy, buffer = self.policy, rollout_buffer
        policy.set_training_mode(False)
        buffer.reset()
        callback.on_rollout_start()
        unknown = torch.zeros(env.num_envs)  # Values and log probabilities come later, in a batch.
        seen, cut_short = [], []
        for step in range(n_rollout_steps):
            last_obs: Any = self._last_obs
            seen.append(self._features(last_obs))
            draws = policy.draw(policy.outputs(seen[-1])).cpu().numpy()
            actions = self._actions(draws)
            new_obs, rewards, dones, infos = env.step(actions)
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            for index in np.flatnonzero(dones):
                self._update_info_buffer([infos[index]], dones[[index]])
                if infos[index].get("TimeLimit.truncated"):
                    cut_short.append((step, index, infos[index]["terminal_observation"]))
            starts: Any = self._last_episode_starts
            buffer.add(last_obs, draws, rewards, starts, unknown, unknown)
            self._last_obs, self._last_episode_starts = new_obs, dones  # type: ignore[assignment]

        self._rollout_features = torch.cat(seen)
        if not self._n_updates:
            policy.observe(self._rollout_features)
        self._score(self._rollout_features)
        for step, index, observation in cut_short:  # A time limit is no end of the game.
            value = policy.predict_values(policy.obs_to_tensor(observation)[0])
            buffer.rewards[step, index] += self.gamma * value.item()
        buffer.compute_returns_and_advantage(policy.values(self._features(new_obs)), dones)
        self.advantage_std = max(float(buffer.advantages.std()), _SCALE_DECAY * self.advantage_std)
        callback.update_locals(locals())
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        """Take gradient steps on the rollout."""
        policy, buffer = self.policy, self.rollout_buffer
        policy.set_training_mode(True)
        self._update_learning_rate(policy.optimizer)
        policy.value_net.observe(buffer.to_torch(buffer.returns))
        buffer.advantages -= buffer.advantages.mean()
        parameters = list(policy.parameters())
        for _ in range(self.n_epochs):
            for batch in buffer.get(self.batch_size):
                loss = self._loss(batch)
                policy.optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(parameters, self.max_grad_norm, foreach=True)
                policy.optimizer.step()
            self._n_updates += 1
        if not loss.isfinite():
            raise McgError("training diverged; check the game for NaN, or lower the learning rate")
        policy.observe(self._rollout_features)
        self.logger.record("train/loss", loss.item())

    def _loss(self, batch: Any) -> torch.Tensor:
        policy = self.policy
        features = policy.features(batch.observations)
        log_prob, entropy = policy.log_prob_and_entropy(policy.outputs(features), batch.actions)
        ratio = (log_prob - batch.old_log_prob).exp()
        clipped = ratio.clamp(1 - self.clip_range, 1 + self.clip_range)
        gain = torch.minimum(ratio * batch.advantages, clipped * batch.advantages)
        # Both terms share one divisor, which keeps the temperature in units of reward.
        scale = self.advantage_std + self.temperature + 1e-8
        actor_loss = -(gain + self.temperature * entropy).mean() / scale
        errors = (policy.values(features) - batch.returns) / policy.value_net.std
        return actor_loss + self.vf_coef * errors.square().mean()

    def _score(self, features: torch.Tensor) -> None:
        """Give the buffer its values and log probabilities, and add the bonuses to its rewards."""
        policy, buffer = self.policy, self.rollout_buffer

        def by_step(values: torch.Tensor) -> np.ndarray:
            return values.cpu().numpy().reshape(buffer.rewards.shape)

        draws = buffer.to_torch(buffer.actions).flatten(0, 1)
        log_prob, entropy = policy.log_prob_and_entropy(policy.outputs(features), draws)
        buffer.log_probs, buffer.values = by_step(log_prob), by_step(policy.values(features))
        buffer.rewards -= self.temperature * by_step(policy.max_entropy - entropy)
        self.entropy = entropy.mean().item()
        if self.novelty:
            bonus = by_step(_novelty(policy.standardised(features)))
            # An action is rewarded for the state that it leads to.
            buffer.rewards[:-1] += self.novelty * bonus[1:] * (1 - buffer.episode_starts[1:])

    def _features(self, observations: Any) -> torch.Tensor:
        return self.policy.features(obs_as_tensor(observations, self.device))

    def _actions(self, draws: np.ndarray) -> np.ndarray:
        space = self.action_space
        draws = draws.reshape(len(draws), *(space.shape or ()))
        if not isinstance(space, spaces.Box):
            return draws
        return self.policy.unscale_action(np.tanh(draws)).clip(space.low, space.high)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_rollout_features"]


def _novelty(states: torch.Tensor) -> torch.Tensor:
    """Score how far each state is from the others, from (batch, features) to standard scores."""
    references = states[torch.randperm(len(states))[:_REFERENCE_STATES]]
    distances = torch.cdist(states, references)
    nearest = distances.topk(min(_NEIGHBOURS, len(references)), largest=False).values
    scores = nearest.mean(1).log1p()
    return (scores - scores.mean()) / (scores.std(correction=0) + 1e-3)
