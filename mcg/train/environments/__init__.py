"""The game as a learner sees it."""

from mcg.train.environments._environment import (
    input_scaling,
    is_flattened,
    is_native,
    learner_view,
    model_inputs,
    training_envs,
)
