"""Reading a model object, with the wrappers of the environment that it holds."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecFrameStack, VecTransposeImage

from mcg.agents.adapters.sb3._model import (
    Evidence,
    MissingStatisticsError,
    TrainedModel,
    statistics_of,
)
from mcg.agents.spaces import Layout, layout_of
from mcg.agents.wrappers import (
    TrainingEnv,
    WrapperSpec,
    as_json,
    boxes_of,
    fitting_orders,
    read_wrapper,
)

_Wrapper = WrapperSpec | str | None  # As `read_wrapper` gives it.
# These wrappers show the time to the policy.
_TIME_FEATURES = ("TimeAwareObservation", "TimeFeatureWrapper")


def read_live_model(model: Any) -> TrainedModel:
    """Look at a model. Its statistics are copied as they are now."""
    name = type(model).__name__
    normaliser = model.get_vec_normalize_env()
    evidence = Evidence.of(vars(model), model.policy)
    vector = model.get_env()
    has_played = vector is not None and vars(model).get("_last_obs") is not None
    if evidence.normalised and normaliser is None and not has_played:
        raise MissingStatisticsError(
            f"this {name} was trained under VecNormalize, and was loaded without it; load it with "
            "env=VecNormalize.load(...), or name its zip file"
        )
    outer: list[_Wrapper] = []
    is_cubic = False
    while "venv" in getattr(vector, "__dict__", {}):
        options = None
        if isinstance(vector, VecFrameStack):
            options, is_cubic = _stack_options(vector, layout_of(model.policy.observation_space))
        outer.insert(0, read_wrapper(_path_of(vector), options))
        vector = vector.venv
    trained = TrainedModel(name, model.policy, mean_return=evidence.mean_return, is_live=True)
    spec, inner = _first_environment(vector)
    if inner is not None:
        sees_time = any(getattr(wrapper, "name", "") in _TIME_FEATURES for wrapper in inner)
        training_env = (
            TrainingEnv((), spec.id, _options(spec, sees_time)) if spec else TrainingEnv()
        )
        trained = replace(trained, training_env=training_env)
    trained = replace(
        trained.inside((inner or []) + outer),
        knows_wrappers=inner is not None,
        has_cubic_stack=is_cubic,
    )
    return trained.normalised(statistics_of(normaliser) if normaliser else None)


def _stack_options(vector: VecFrameStack, layout: Layout) -> tuple[dict[str, Any], bool]:
    """Return a frame stack's options, with its axis wherever the shapes leave that open.

    Also say whether it stacks transposed images into a cube.
    """
    stack = vector.stacked_obs
    inner: Any = vector.venv
    frames = boxes_of(inner.observation_space)
    # We stack the game's own frames and transpose last, so look behind any earlier transposition.
    game_frames = frames
    while "venv" in vars(inner):
        if isinstance(inner, VecTransposeImage) and not inner.skip:
            game_frames = boxes_of(inner.venv.observation_space)
        inner = inner.venv

    orders, is_cubic = {}, False
    for key, frame in frames.items():
        part = stack if key is None else stack.sub_stacked_observations[key]
        order = "first" if part.channels_first else "last"
        game_frame = game_frames.get(key, frame)
        if part.channels_first and game_frame.shape != frame.shape:
            order = "last"  # That is where the game has the channels.
            is_cubic |= len(set(part.stacked_shape)) == 1
        if len(frame.shape) > 1 and len(fitting_orders(game_frame, stack.n_stack, layout, key)) > 1:
            orders[key] = order
    options: dict[str, Any] = {"n_stack": stack.n_stack}
    if orders:
        options["channels_order"] = orders.get(None, orders)
    return options, is_cubic


def _first_environment(vector: Any) -> tuple[Any, list[_Wrapper] | None]:
    """Return its spec and its wrappers, from the innermost out. None is unknown."""
    env = getattr(vector, "envs", [None])[0]
    if isinstance(env, gym.Env):
        return env.unwrapped.spec and env.spec, list(_wrappers_of(env))[::-1]
    with suppress(Exception):  # There is none, or it lies in a process that may have ended.
        [spec] = vector.get_attr("spec", 0)

        def attribute(name: str) -> Any:
            return vector.get_attr(name, 0)[0]

        return spec, [
            read_wrapper(wrapper.entry_point.replace(":", "."), wrapper.kwargs, attribute)
            for wrapper in spec.additional_wrappers
        ]
    return None, None


def _wrappers_of(env: Any) -> Iterator[_Wrapper]:
    while isinstance(env, gym.Wrapper):
        yield read_wrapper(_path_of(env), vars(env).get("_saved_kwargs"), partial(getattr, env))
        env = env.env


def _options(spec: Any, sees_time: bool) -> dict[str, Any]:
    """Return what `gym.make` was given. A time limit matters only if the policy sees the time."""
    registered = gym.registry.get(spec.id)
    given = spec.kwargs | ({"max_episode_steps": spec.max_episode_steps} if sees_time else {})
    defaults = (
        (registered.kwargs | {"max_episode_steps": registered.max_episode_steps})
        if registered
        else given
    )
    options = {}
    for key, value in given.items():
        with suppress(TypeError, ValueError):  # The game must be given any other by its user.
            if key != "render_mode" and (
                key not in defaults or as_json(value) != as_json(defaults[key])
            ):
                options[key] = as_json(value)
    return options


def _path_of(wrapper: Any) -> str:
    return f"{type(wrapper).__module__}.{type(wrapper).__name__}"
