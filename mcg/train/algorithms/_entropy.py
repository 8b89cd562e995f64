"""Checking that SAC reached its target entropy."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.base_class import BaseAlgorithm

from mcg.train._discrete_sac import DiscreteSAC

_DISCRETE_SLACK = 0.1  # The target may be missed by this many nats a dimension.
_CONTINUOUS_SLACK = 0.5  # The same for continuous actions.


def missed_target(model: BaseAlgorithm, inputs: list[Any]) -> str | None:
    """Return a warning if the policy's entropy on `inputs` is far from the model's target."""
    stacked: Any = np.array(inputs)
    if isinstance(inputs[0], dict):
        stacked = {key: np.array([each[key] for each in inputs]) for key in inputs[0]}
    batch, _ = model.policy.obs_to_tensor(stacked)
    with torch.no_grad():
        if isinstance(model, DiscreteSAC) and model.target_entropy is not None:
            reached = model.entropy(batch).mean().item()
            slack = _DISCRETE_SLACK
        elif isinstance(model, SAC) and model.ent_coef_optimizer:
            if model.use_sde:
                model.actor.reset_noise(len(inputs))
            reached = -model.actor.action_log_prob(batch)[1].mean().item()
            slack = _CONTINUOUS_SLACK
        else:
            return None
    target = float(model.target_entropy or 0)
    if abs(reached - target) <= slack * np.prod(model.action_space.shape or ()):
        return None
    return (
        f"SAC missed its target entropy: in play the policy has {reached:.2f} nats a step, not "
        f"{target:.2f}. Train for more steps, or give a temperature."
    )
