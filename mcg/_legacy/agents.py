"""Agent folders that have no `environment`, which is migrated on load.

Format 1 has no wrappers. Format 2 has a `view`, which knows a time feature and a frame stack.
"""

from typing import Any

from mcg._utils.errors import McgError


def upgraded(description: dict[str, Any]) -> dict[str, Any]:
    """Return the content of `agent.json`, with its `view` turned into an `environment`."""
    if "environment" in description:
        return description
    per_frame = dict(description.get("statistics", {})).get("per_frame", False)
    wrappers = _wrappers(per_frame, **description.get("view", {}))
    return description | {"environment": {"wrappers": wrappers}}


def view_of(training_env: Any) -> dict[str, Any] | None:
    """Return a `TrainingEnv` as a `view`, or None if a view cannot say all of it."""
    options = {wrapper.name: wrapper.options for wrapper in training_env.wrappers}
    stack = options.get("VecFrameStack", {})
    view = {"time_feature": "TimeFeatureWrapper" in options, "frames": stack.get("n_stack", 1)}
    wrappers = _wrappers(stack.get("marks_zeros", False), **view)
    return view if training_env.to_json() == ({"wrappers": wrappers} if wrappers else {}) else None


def _wrappers(per_frame: bool, /, time_feature: bool = False, frames: int = 1) -> list[Any]:
    if type(time_feature) is not bool or type(frames) is not int or frames < 1:
        raise McgError("a view needs true or false, and a whole number above 0")
    wrappers: list[Any] = [["TimeFeatureWrapper", {}]] if time_feature else []
    if frames > 1:
        marks = {"marks_zeros": True} if per_frame else {}
        wrappers.append(["VecFrameStack", {"n_stack": frames, **marks}])
    return wrappers
