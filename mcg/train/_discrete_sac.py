"""Soft actor-critic for discrete actions."""

import copy
import math
from typing import Any

import torch
from stable_baselines3.common.type_aliases import GymEnv, PyTorchObs
from stable_baselines3.common.utils import polyak_update

from mcg._utils.errors import McgError
from mcg.train._off_policy import CategoricalAlgorithm, CategoricalPolicy, policy_aliases


class DiscreteSACPolicy(CategoricalPolicy):
    """An actor, two critics with their targets, and the temperature."""

    def _build_values(self) -> None:
        self.critics = torch.nn.ModuleList(self.make_q_net() for _ in range(2))
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        self.log_temperature = torch.nn.Parameter(torch.zeros(()))


class DiscreteSAC(CategoricalAlgorithm):
    """Discrete SAC, as a Stable-Baselines3 algorithm. docs/training.md lists its options.

    Args:
        target_entropy: Nats a step, between 0 and `log |A|`. If given, the temperature starts at
            `temperature` and is tuned until the policy has this entropy on the replay buffer.
    """

    policy_aliases = policy_aliases(DiscreteSACPolicy)
    policy: DiscreteSACPolicy

    def __init__(
        self,
        policy: str | type[DiscreteSACPolicy],
        env: GymEnv | str,
        *,
        target_entropy: float | None = None,
        **options: Any,
    ) -> None:
        self.target_entropy = target_entropy
        super().__init__(policy, env, **options)

    def _setup_model(self) -> None:
        most = math.log(self._action_count)
        if self.target_entropy is not None and not 0 < self.target_entropy < most:
            raise McgError(
                f"the target entropy must lie between 0 and log {self._action_count} = "
                f"{most:.3f} nats, not {self.target_entropy}"
            )
        super()._setup_model()
        self.policy.log_temperature.data.fill_(math.log(self.temperature))

    def entropy(self, observations: PyTorchObs) -> torch.Tensor:
        """Return the policy's entropy in nats, shape (batch, 1).

        :meta private:
        """
        return self._soft_value(observations, [torch.zeros(())] * 2)[1]

    def _loss(self, batch: Any, continuation: torch.Tensor) -> torch.Tensor:
        policy = self.policy
        if self.target_entropy is not None:
            self.temperature = policy.log_temperature.exp().item()
            self.logger.record("train/temperature", self.temperature)

        with torch.no_grad():
            next_values = [target(batch.next_observations) for target in policy.targets]
            next_value, _ = self._soft_value(batch.next_observations, next_values)
            target = batch.rewards + continuation * next_value
        values = [critic(batch.observations) for critic in policy.critics]
        critic_loss = sum(
            (q.gather(1, batch.actions.long()) - target).square().mean() for q in values
        )

        soft_value, entropy = self._soft_value(batch.observations, [q.detach() for q in values])
        loss = critic_loss - soft_value.mean()
        if self.target_entropy is not None:
            loss += policy.log_temperature * (entropy.detach().mean() - self.target_entropy)
        return loss

    def _soft_value(
        self, observations: PyTorchObs, values: list[torch.Tensor]
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the actor's soft value under the lower critic, and its entropy: (batch, 1)."""
        log_policy = self.policy.actor(observations).log_softmax(dim=1)
        policy = log_policy.exp()
        entropy = -(policy * log_policy).sum(dim=1, keepdim=True)
        expected = (policy * torch.minimum(*values)).sum(dim=1, keepdim=True)
        return expected + self.temperature * (entropy - self._baseline), entropy

    def _update_target(self) -> None:
        polyak_update(self.policy.critics.parameters(), self.policy.targets.parameters(), self.tau)
