"""What soft Q-learning and discrete SAC share: a softmax policy, a replay buffer and a target."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor, NatureCNN
from stable_baselines3.common.type_aliases import GymEnv, PyTorchObs, Schedule
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from mcg._utils.errors import McgError


class CategoricalPolicy(DQNPolicy):
    """A softmax over the outputs of `actor`. The observation space picks the feature extractor."""

    actor: QNetwork

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        **options: Any,
    ) -> None:
        extractor: type = NatureCNN if is_image_space(observation_space) else FlattenExtractor
        if isinstance(observation_space, spaces.Dict):
            extractor = CombinedExtractor
        defaults = {"features_extractor_class": extractor, "activation_fn": torch.nn.SiLU}
        super().__init__(observation_space, action_space, lr_schedule, **(defaults | options))

    def _build(self, lr_schedule: Schedule) -> None:
        self.actor = self.make_q_net()
        self._build_values()
        learnt = [parameter for parameter in self.parameters() if parameter.requires_grad]
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(learnt, **options)

    def _build_values(self) -> None:
        """Add the networks that the algorithm needs beside the actor."""
        raise NotImplementedError

    def _predict(self, obs: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        logits = self.actor(obs)
        if deterministic:
            return logits.argmax(dim=1)
        return torch.multinomial(logits.softmax(dim=1), 1).squeeze(1)

    def set_training_mode(self, mode: bool) -> None:
        """Switch layers such as dropout between training and play."""
        if mode != self.training:
            self.train(mode)


class CategoricalAlgorithm(OffPolicyAlgorithm):
    """Maximises reward plus `temperature * (entropy - entropy_baseline)`, off-policy.

    Args:
        policy: `"MlpPolicy"`, `"CnnPolicy"` or `"MultiInputPolicy"`.
        env: An environment with `Discrete` actions.
        temperature: The reward that a nat of entropy is worth.
        entropy_baseline: Nats taken off each step's entropy. The default, `log |A|`, gives the
            policy no reason to draw an episode out.
        exploration: The environments take a uniform action with probabilities spread evenly from
            0 to this.
        target_update_interval: Gradient steps between copies to the target network.
        **options: Those of Stable-Baselines3's `OffPolicyAlgorithm`.
    """

    def __init__(
        self,
        policy: str | type[CategoricalPolicy],
        env: GymEnv | str,
        *,
        temperature: float = 0.1,
        entropy_baseline: float | None = None,
        exploration: float = 0.3,
        target_update_interval: int = 50,
        learning_rate: float | Schedule = 1e-3,
        _init_setup_model: bool = True,
        **options: Any,
    ) -> None:
        if not 0 < temperature < math.inf:
            raise McgError(f"temperature must be a number above 0, not {temperature}")
        if not 0 <= exploration <= 1:
            raise McgError(f"exploration must be from 0 to 1, not {exploration}")
        if target_update_interval < 1:
            raise McgError(
                f"target_update_interval must be 1 or more, not {target_update_interval}"
            )
        super().__init__(
            policy,
            env,
            learning_rate,
            support_multi_env=True,
            sde_support=False,
            supported_action_spaces=(spaces.Discrete,),
            **({"tau": 1.0} | options),
        )
        self.temperature = temperature
        self.entropy_baseline = entropy_baseline
        self.exploration = exploration
        self.target_update_interval = target_update_interval
        if _init_setup_model:
            self._setup_model()

    def train(self, gradient_steps: int, batch_size: int) -> None:
        """Take gradient steps on batches from the replay buffer."""
        assert self.replay_buffer is not None
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size, env=self._vec_normalize_env)
            discounts = self.gamma if batch.discounts is None else batch.discounts
            loss = self._loss(batch, discounts * (1 - batch.dones))
            if not loss.isfinite():
                raise McgError(
                    "training diverged; try a lower learning rate or a higher temperature"
                )
            self.policy.optimizer.zero_grad()
            loss.backward()
            self.policy.optimizer.step()
            self._n_updates += 1
            if self._n_updates % self.target_update_interval == 0:
                self._update_target()
            self.logger.record_mean("train/loss", loss.item())
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")

    def _loss(self, batch: Any, continuation: torch.Tensor) -> torch.Tensor:
        """Return the loss. `continuation`, shape (batch, 1), is the discount, or 0 at an end."""
        raise NotImplementedError

    def _update_target(self) -> None:
        raise NotImplementedError

    @property
    def _action_count(self) -> int:
        assert isinstance(self.action_space, spaces.Discrete)
        return int(self.action_space.n)

    @property
    def _baseline(self) -> float:
        if self.entropy_baseline is None:
            return math.log(self._action_count)
        return self.entropy_baseline

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        actions, _ = super()._sample_action(learning_starts, action_noise, n_envs)
        # Stable-Baselines3's `seed` seeds NumPy's global generator.
        explores = np.random.random(n_envs) < np.linspace(0, self.exploration, n_envs)
        actions = np.where(explores, np.random.randint(self._action_count, size=n_envs), actions)
        return actions, actions

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []


def policy_aliases(policy: type[BasePolicy]) -> dict[str, Any]:
    """Give a policy class Stable-Baselines3's three usual names."""
    return dict.fromkeys(("MlpPolicy", "CnnPolicy", "MultiInputPolicy"), policy)
