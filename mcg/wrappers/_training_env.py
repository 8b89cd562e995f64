"""What an agent knows of the environment that it was trained in."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym

from mcg._errors import McgError
from mcg.spaces import Layout, fits
from mcg.wrappers._registry import WrapperSpec, class_names

_MASK = WrapperSpec("ActionMask")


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
        wrappers = tuple(WrapperSpec(name, dict(it)) for name, it in table.get("wrappers", ()))
        name, options = table.get("id") and str(table["id"]), dict(table.get("options", {}))
        return cls(wrappers, name, options, bool(table.get("masked")))

    @classmethod
    def from_view(cls, time_feature: bool = False, frames: int = 1) -> "TrainingEnv":
        """Read the `view` of an agent folder of format 2, which knows just these two wrappers."""
        if type(time_feature) is not bool or type(frames) is not int or frames < 1:
            raise McgError("a view needs true or false, and a whole number above 0")
        stack = [WrapperSpec("VecFrameStack", {"n_stack": frames})] * (frames > 1)
        return cls((*[WrapperSpec("TimeFeatureWrapper")] * time_feature, *stack))

    def to_json(self) -> dict[str, Any]:
        """Describe whatever changes the game. The id matters only to the options."""
        table = {"wrappers": [[it.name, it.options] for it in self.wrappers]}
        others = {"id": self.options and self.id, "options": self.options, "masked": self.is_masked}
        return {key: value for key, value in (table | others).items() if value}

    def to_view(self) -> dict[str, Any] | None:
        """Undo `from_view`, or return None if format 2 cannot say all of this."""
        frames = {it.name: it.options for it in self.wrappers}.get("VecFrameStack", {})
        view = {"time_feature": self.has("TimeFeatureWrapper"), "frames": frames.get("n_stack", 1)}
        said = TrainingEnv.from_view(**view).marking_zeros(frames.get("marks_zeros", False))
        return view if said.to_json() == self.to_json() else None

    def stating(self, wrappers: list[WrapperSpec]) -> "TrainingEnv":
        """Return the same with a user's own wrappers, which may include `ActionMask`."""
        others = tuple(wrapper for wrapper in wrappers if wrapper != _MASK)
        return replace(self, wrappers=others, is_masked=self.is_masked or _MASK in wrappers)

    def marking_zeros(self, wanted: bool) -> "TrainingEnv":
        """Tell the frame stack, if `wanted`, that its frames are normalised one by one."""
        marked = (
            WrapperSpec(it.name, it.options | {"marks_zeros": True})
            if wanted and it.name == "VecFrameStack"
            else it
            for it in self.wrappers
        )
        return replace(self, wrappers=tuple(marked))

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
        present, missing = Counter(class_names(env)), []
        if self.is_masked and present[_MASK.name]:
            return env
        for wrapper in self.wrappers:
            present[wrapper.name] -= 1
            missing += [wrapper] * (present[wrapper.name] < 0)
        # If the observations fit already, wrappers of the user's own have given them their shape.
        keeps_shape = bool(missing and layout and fits(env.observation_space, layout))
        for wrapper in missing:
            more = {"layout": layout} if wrapper.name == "VecFrameStack" else {}
            with suppress(*[McgError] * keeps_shape):
                wrapped = wrapper.around(env, **more)
                if not keeps_shape or fits(wrapped.observation_space, layout or {}):
                    env = wrapped
        return _MASK.around(env) if self.is_masked else env


def _game_name(environment: str) -> str:
    name = environment.rpartition(":")[2]
    return name.rpartition("-v")[0] or name
