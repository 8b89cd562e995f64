"""The environment wrappers that a policy was trained inside, and must be played inside."""

from mcg.agents.wrappers._builtin import (
    ACTION_MASK,
    OBSERVATION,
    ActionMask,
    boxes_of,
    fitting_orders,
    flat_mask,
    mask_of,
    random_action,
    without_mask,
)
from mcg.agents.wrappers._training_env import (
    TrainingEnv,
    WrapperLike,
    WrapperSpec,
    as_json,
    class_names,
    likely_wrappers,
    own_options,
    read_wrapper,
    same_bounds,
    wrappers_of,
)

__all__: list[str] = []
