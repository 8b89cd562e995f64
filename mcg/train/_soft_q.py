"""Soft Q-learning for discrete actions."""

import copy
from typing import Any

import torch
from stable_baselines3.common.utils import polyak_update

from mcg.train._off_policy import CategoricalAlgorithm, CategoricalPolicy, policy_aliases


class SoftQPolicy(CategoricalPolicy):
    """The actor's outputs are soft Q-values over the temperature, which are the policy's logits."""

    def _build_values(self) -> None:
        self.target = copy.deepcopy(self.actor).requires_grad_(False)


class SoftQ(CategoricalAlgorithm):
    """Soft Q-learning, as a Stable-Baselines3 algorithm. docs/training.md lists its options.

    With Q in nats, the policy is `softmax(Q)` and the update's target is
    `reward / temperature + gamma * (logsumexp(Q') - entropy_baseline)`.
    """

    policy_aliases = policy_aliases(SoftQPolicy)
    policy: SoftQPolicy

    @torch.no_grad()
    def change_temperature(self, temperature: float) -> None:
        """Keep the values in units of reward, so that the policy follows at once.

        :meta private:
        """
        for network in (self.policy.actor, self.policy.target):
            for parameter in network.q_net[-1].parameters():
                parameter.mul_(self.temperature / temperature)
        self.temperature = temperature

    def _loss(self, batch: Any, continuation: torch.Tensor) -> torch.Tensor:
        with torch.no_grad():
            next_value = self.policy.target(batch.next_observations).logsumexp(1, keepdim=True)
            target = batch.rewards / self.temperature + continuation * (next_value - self._baseline)
        value = self.policy.actor(batch.observations).gather(1, batch.actions.long())
        # Huber's loss would play down the rare large errors, which are the failures to avoid.
        return torch.nn.functional.mse_loss(value, target)

    def _update_target(self) -> None:
        polyak_update(self.policy.actor.parameters(), self.policy.target.parameters(), self.tau)
