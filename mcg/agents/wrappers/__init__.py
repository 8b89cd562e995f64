"""The environment wrappers that a policy was trained inside, and must be played inside."""

from mcg.agents.wrappers._action_mask import (
    ACTION_MASK,
    OBSERVATION,
    ActionMask,
    flat_mask,
    random_action,
    without_mask,
)
from mcg.agents.wrappers._frame_stack import boxes_of, fitting_orders
from mcg.agents.wrappers._inference import likely_wrappers, same_bounds
from mcg.agents.wrappers._registry import (
    WrapperLike,
    WrapperSpec,
    as_json,
    class_names,
    read_wrapper,
)
from mcg.agents.wrappers._training_env import TrainingEnv

__all__: list[str] = []
