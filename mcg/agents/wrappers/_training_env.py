"""What an agent knows of the environment that it was trained in."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg.agents.spaces import Layout, fits
from mcg.agents.wrappers._registry import WrapperSpec, class_names

_MASK = WrapperSpec("ActionMask")  # It always goes outermost, so it is kept apart from the others.


@dataclass(frozen=True)
class TrainingEnv:
    """An agent's wrappers go around the game, and a trajectory holds what they give.

    Attributes:
        wrappers: From the innermost out.
        id: The Gymnasium id, if it is known.
        options: What that was made with, as for `gym.make`.
        is_masked: Whether `ActionMask` goes around all the others.
    """

    wrappers: tuple[WrapperSpec, ...] = ()
    id: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    is_masked: bool = False

    @classmethod
    def from_json(cls, table: dict[str, Any]) -> "TrainingEnv":
        """Undo `to_json`."""
        listed = table.get("wrappers", ())
        wrappers = tuple(WrapperSpec(name, dict(options)) for name, options in listed)
        environment = table.get("id") and str(table["id"])
        return cls(wrappers, environment, dict(table.get("options", {})), bool(table.get("masked")))

    @classmethod
    def from_view(cls, time_feature: bool = False, frames: int = 1) -> "TrainingEnv":
        """Read the `view` of an agent folder of format 2, which knows just these two wrappers."""
        if type(time_feature) is not bool or type(frames) is not int or frames < 1:
            raise McgError("a view needs true or false, and a whole number above 0")
        wrappers = []
        if time_feature:
            wrappers.append(WrapperSpec("TimeFeatureWrapper"))
        if frames > 1:
            wrappers.append(WrapperSpec("VecFrameStack", {"n_stack": frames}))
        return cls(tuple(wrappers))

    def to_json(self) -> dict[str, Any]:
        """Describe whatever changes the game. The id matters only to the options."""
        table = {
            "wrappers": [[wrapper.name, wrapper.options] for wrapper in self.wrappers],
            "id": self.id if self.options else None,
            "options": self.options,
            "masked": self.is_masked,
        }
        return {key: value for key, value in table.items() if value}

    def to_view(self) -> dict[str, Any] | None:
        """Undo `from_view`, or return None if format 2 cannot say all of this."""
        options = {wrapper.name: wrapper.options for wrapper in self.wrappers}
        stack = options.get("VecFrameStack", {})
        view = {"time_feature": self.has("TimeFeatureWrapper"), "frames": stack.get("n_stack", 1)}
        per_frame = stack.get("marks_zeros", False)
        read_back = TrainingEnv.from_view(**view).with_per_frame_normalisation(per_frame)
        return view if read_back.to_json() == self.to_json() else None

    def with_user_wrappers(self, wrappers: list[WrapperSpec]) -> "TrainingEnv":
        """Return the same with a user's own wrappers, which may include `ActionMask`."""
        others = tuple(wrapper for wrapper in wrappers if wrapper != _MASK)
        return replace(self, wrappers=others, is_masked=self.is_masked or _MASK in wrappers)

    def with_per_frame_normalisation(self, per_frame: bool) -> "TrainingEnv":
        """Tell the frame stack, if `per_frame`, that its frames are normalised one by one."""
        wrappers = (
            WrapperSpec(wrapper.name, wrapper.options | {"marks_zeros": True})
            if per_frame and wrapper.name == "VecFrameStack"
            else wrapper
            for wrapper in self.wrappers
        )
        return replace(self, wrappers=tuple(wrappers))

    def has(self, *names: str) -> bool:
        """Say whether any of these is among the wrappers."""
        return any(wrapper.name in names for wrapper in self.wrappers)

    def options_for(self, environment: str) -> dict[str, Any]:
        """Return the options for a Gymnasium id. Another game's are of no use to it."""
        return self.options if not self.is_other_game(environment) else {}

    def is_other_game(self, environment: str) -> bool:
        """Say whether an id is known to be another game's, and not merely another version's."""
        return bool(self.id) and _game_name(str(self.id)) != _game_name(environment)

    def wrap(self, env: gym.Env[Any, Any], layout: Layout | None = None) -> gym.Env[Any, Any]:
        """Add the wrappers that `env` lacks. `layout` is that of the network's observations."""
        present = Counter(class_names(env))
        if self.is_masked and present[_MASK.name]:
            return env
        missing = []
        for wrapper in self.wrappers:
            if present[wrapper.name]:
                present[wrapper.name] -= 1
            else:
                missing.append(wrapper)
        # If the observations fit already, wrappers of the user's own have given them their shape.
        fits_already = bool(missing and layout and fits(env.observation_space, layout))
        for wrapper in missing:
            more = {"layout": layout} if wrapper.name == "VecFrameStack" else {}
            if not fits_already:
                env = wrapper.around(env, **more)
                continue
            with suppress(McgError):  # Add only those that leave the shape as it is.
                wrapped = wrapper.around(env, **more)
                if fits(wrapped.observation_space, layout or {}):
                    env = wrapped
        return _MASK.around(env) if self.is_masked else env


def _game_name(environment: str) -> str:
    """Return a Gymnasium id without its module and its version."""
    name = environment.rpartition(":")[2]
    return name.rpartition("-v")[0] or name
