"""Import these names from `mcg.watching.footage`."""

from mcg.watching.footage import (  # noqa: F401
    POSE_COLUMNS,
    Body,
    bodies_in,
    choose_body,
    has_columns,
    is_bag,
    metres_per_unit,
    pose_first,
)
