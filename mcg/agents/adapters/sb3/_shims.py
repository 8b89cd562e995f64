"""Shims for sb3-contrib's policies, so that their files open without that package.

`family_of` knows a policy by its class's name, so the names are sb3-contrib's.
"""

import math
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import MlpExtractor, create_mlp
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy


class MaskableActorCriticPolicy(ActorCriticPolicy):
    """It has two logits for a binary dimension, where the plain policy has one."""

    def __init__(self, observations: Any, actions: Any, *arguments: Any, **options: Any) -> None:
        is_binary = isinstance(actions, gym.spaces.MultiBinary)
        pairs = gym.spaces.MultiDiscrete([2] * math.prod(actions.shape)) if is_binary else actions
        super().__init__(observations, pairs, *arguments, **options)
        self.action_space = actions


class RecurrentActorCriticPolicy(ActorCriticPolicy):
    """An LSTM lies between the features and the actor's layers. The critic is only hashed."""

    def __init__(
        self,
        *arguments: Any,
        lstm_hidden_size: int = 256,
        n_lstm_layers: int = 1,
        shared_lstm: bool = False,
        enable_critic_lstm: bool = True,
        lstm_kwargs: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.lstm_hidden_state_shape = n_lstm_layers, 1, lstm_hidden_size
        super().__init__(*arguments, **options)
        sizes = self.features_dim, lstm_hidden_size
        self.lstm_actor = torch.nn.LSTM(*sizes, n_lstm_layers, **lstm_kwargs or {})
        if enable_critic_lstm:
            self.lstm_critic = torch.nn.LSTM(*sizes, n_lstm_layers, **lstm_kwargs or {})
        elif not shared_lstm:
            self.critic = torch.nn.Linear(*sizes)

    def _build_mlp_extractor(self) -> None:
        width = self.lstm_hidden_state_shape[2]
        self.mlp_extractor = MlpExtractor(width, self.net_arch, self.activation_fn, self.device)

    def get_distribution(self, batch: Any, state: Any, _starts: Any) -> Any:  # type: ignore[override]
        """Take one step of one episode. Return the distribution and the next state."""
        features = BasePolicy.extract_features(self, batch, self.pi_features_extractor)
        outputs, state = self.lstm_actor(features[None], state)
        latent = self.mlp_extractor.forward_actor(outputs[0])
        return self._get_action_dist_from_latent(latent), state


class TQCPolicy(SACPolicy):
    """Its actor is SAC's."""

    def __init__(self, *arguments: Any, n_quantiles: int = 25, **options: Any) -> None:
        super().__init__(*arguments, **options)


class QRDQNPolicy(DQNPolicy):
    """Its network is DQN's, with an output for each quantile of each action."""

    def __init__(self, *arguments: Any, n_quantiles: int = 200, **options: Any) -> None:
        self.n_quantiles = n_quantiles
        super().__init__(*arguments, **options)

    def _build(self, lr_schedule: Any) -> None:
        outputs = self.n_quantiles * int(self.action_space.n)  # type: ignore[attr-defined]
        self.net_args["action_space"] = gym.spaces.Discrete(outputs)
        self.quantile_net = self.make_q_net()

    def set_training_mode(self, mode: bool) -> None:
        """It has no `q_net` to switch."""
        self.train(mode)


class ARSPolicy(BasePolicy):
    """One perceptron from an observation to an action, or to a score for each."""

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: Any,
        net_arch: list[int] | None = None,
        activation_fn: type[torch.nn.Module] = torch.nn.ReLU,
        with_bias: bool = True,
        squash_output: bool = True,
    ) -> None:
        is_continuous = isinstance(action_space, gym.spaces.Box)
        squashed = is_continuous and squash_output
        super().__init__(observation_space, action_space, squash_output=squashed)
        self.features_extractor = self.make_features_extractor()
        inputs = self.features_extractor.features_dim
        outputs = action_space.low.size if is_continuous else int(action_space.n)
        hidden = [64, 64] if net_arch is None else net_arch
        layers = create_mlp(inputs, outputs, hidden, activation_fn, squashed, with_bias)
        self.action_net = torch.nn.Sequential(*layers)

    def _predict(self, observation: Any, deterministic: bool = True) -> torch.Tensor:
        raise NotImplementedError("only an `Actor` runs a shim")
