"""Rebuilding a policy of built-in parts from their names, and from its weights.

Stable-Baselines3 loads a model by unpickling its classes, which can run any code. But beside each
pickle its file has a readable text. Those texts name the parts, and only the parts that are listed
here are built from them.

Shims stand in for sb3-contrib's policies, so that their files open without that package.
`family_of` knows a policy by its class's name, so the names are sb3-contrib's.
"""

import importlib
import math
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common import torch_layers
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import MlpExtractor, create_mlp
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from torch.overrides import TorchFunctionMode

from mcg.agents.adapters.sb3._actor import family_of
from mcg.agents.adapters.sb3._pickles import (
    CustomPartError,
    class_named,
    policy_named,
    readable,
    space_of,
)

# The main policy class of each module that a file may name.
_CLASSES = {
    "stable_baselines3.common.policies": "ActorCriticPolicy",
    "stable_baselines3.dqn.policies": "DQNPolicy",
    "stable_baselines3.sac.policies": "SACPolicy",
    "stable_baselines3.td3.policies": "TD3Policy",
    "sb3_contrib.ars.policies": "ARSPolicy",
    "sb3_contrib.common.maskable.policies": "MaskableActorCriticPolicy",
    "sb3_contrib.common.recurrent.policies": "RecurrentActorCriticPolicy",
    "sb3_contrib.qrdqn.policies": "QRDQNPolicy",
    "sb3_contrib.tqc.policies": "TQCPolicy",
    "mcg.train._discrete_sac": "DiscreteSACPolicy",
    "mcg.train._soft_q": "SoftQPolicy",
}
_CNN = {"features_extractor_class": torch_layers.NatureCNN}
_COMBINED = {"features_extractor_class": torch_layers.CombinedExtractor}
# Each family's other classes only change its defaults.
_VARIANTS: dict[str, dict[str, Any]] = {
    "CnnPolicy": _CNN,
    "ActorCriticCnnPolicy": _CNN,
    "MaskableActorCriticCnnPolicy": _CNN,
    "RecurrentActorCriticCnnPolicy": _CNN,
    "MaskableMultiInputActorCriticPolicy": _COMBINED,
    "RecurrentMultiInputActorCriticPolicy": _COMBINED,
    "MultiInputPolicy": _COMBINED,
    "MultiInputActorCriticPolicy": _COMBINED,
    "ARSLinearPolicy": {"net_arch": [], "with_bias": False, "squash_output": False},
}
# The modules whose layers a policy's options may name.
_PARTS = {module.__name__: module for module in (torch.nn.modules.activation, torch_layers)}
_PARTS["torch.nn.modules.linear"] = torch.nn.modules.linear  # For Identity.
_COST_OF_A_TENSOR = 1000  # In numbers. Its module takes memory too.
# These options do not change how a trained policy acts.
_FOR_TRAINING = ("optimizer_class", "optimizer_kwargs", "log_std_init", "ortho_init", "device")


def builtin_policy(data: dict[str, Any], weights: dict[str, torch.Tensor]) -> Any:
    """Rebuild a zip file's policy from its `data`, or raise `CustomPartError`."""
    module, name = policy_named(data["policy_class"])
    if module not in _CLASSES or name not in (_CLASSES[module], *_VARIANTS):
        raise CustomPartError(f"the class {module}.{name}")
    if module.startswith("sb3_contrib"):
        policy_class, options = _SHIMS[_CLASSES[module]], dict(_VARIANTS.get(name, {}))
    else:
        policy_class, options = getattr(importlib.import_module(module), name), {}
    options |= {
        key: _part(key, value)
        for key, value in readable(data["policy_kwargs"]).items()
        if key not in _FOR_TRAINING and (key, value) != ("sde_net_arch", None)
    }
    match options.get("net_arch"):
        case [dict(widths)]:  # As it was written before Stable-Baselines3 1.8.
            options["net_arch"] = widths
    if _CLASSES[module] != "ARSPolicy":
        options["optimizer_class"] = _no_optimizer
    spaces = space_of(data["observation_space"]), space_of(data["action_space"])
    with _SizeLimit(sum(tensor.numel() for tensor in weights.values())):
        return build_policy(policy_class, spaces, options, bool(data.get("use_sde")), weights)


def build_policy(
    policy_class: type, spaces: Any, options: dict[str, Any], use_sde: bool, weights: dict[str, Any]
) -> Any:
    """Make a policy, and give it the weights that it acts by."""
    takes_schedule = not any(parent.__name__ == "ARSPolicy" for parent in policy_class.__mro__)
    arguments = (*spaces, lambda _: 0.0) if takes_schedule else spaces  # Of the learning rate.
    if use_sde:
        options = {"use_sde": True} | options
    with torch.random.fork_rng(devices=[]):  # New layers draw their weights.
        policy = policy_class(*arguments, **options)
    part = family_of(policy).hashed
    prefix = f"{part}." if part else ""
    wanted = policy.get_submodule(part).state_dict()
    own = {key.removeprefix(prefix): weights[key] for key in weights if key.startswith(prefix)}
    for key in [key for key in wanted if key not in own]:
        renamed = _saved_name(key)
        if renamed in own:
            own[key] = own[renamed] if renamed in wanted else own.pop(renamed)
    policy.get_submodule(part).load_state_dict(own)
    return policy


class _SizeLimit(TorchFunctionMode):
    """Stops building layers that the saved weights could never fill, before they take memory."""

    def __init__(self, saved: int) -> None:
        super().__init__()
        self._left = 3 * saved + 2**22  # A shim's critic may be larger than the saved one.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.empty, torch.ones, torch.zeros):
            shape = args[0] if len(args) == 1 and isinstance(args[0], tuple | list) else args
            self._left -= math.prod(map(int, shape)) + _COST_OF_A_TENSOR
            if self._left < 0:
                raise ValueError("its settings describe far larger layers than its weights fill")
        return func(*args, **kwargs or {})


def _saved_name(key: str) -> str:
    """Return a tensor's name in older files, or in those of the policy that a shim replaces."""
    first, _, rest = key.partition(".")
    shared = "features_extractor."
    others = {"pi_features_extractor": shared, "vf_features_extractor": shared}
    others |= {"q_net": "quantile_net.", "0": ""}
    return others.get(first, f"{first}.") + rest


def _part(key: str, value: Any) -> Any:
    """An option is plain JSON, or else text, which may name a built-in class."""
    if not isinstance(value, str):
        return value
    module, name = class_named(value) or ("", "")
    part = getattr(_PARTS.get(module), name, None)
    if not (isinstance(part, type) and issubclass(part, torch.nn.Module)):
        raise CustomPartError(f"the {key} {f'{module}.{name}' if name else value[:80]}")
    return part


def _no_optimizer(*_: Any, **__: Any) -> None:
    """Stand in for an optimiser, since making a real one takes PyTorch seconds of imports."""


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


_SHIMS = {
    shim.__name__: shim
    for shim in (
        ARSPolicy,
        MaskableActorCriticPolicy,
        QRDQNPolicy,
        RecurrentActorCriticPolicy,
        TQCPolicy,
    )
}
