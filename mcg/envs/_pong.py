"""Atari Pong, seen through a few numbers read from the console's RAM."""

from typing import Any

import ale_py
import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mcg._utils.errors import McgError

Features = NDArray[np.float32]

_FRAMES_PER_STEP = 4  # The usual frame skip for Atari.
_MAX_FRAMES = 108_000  # Half an hour of play, the usual Atari limit.

# RAM addresses.
_POSITIONS = [49, 54, 51, 50]  # The ball's x and y, the own paddle's y, and the opponent's.
_LEFTWARD_SPEED = 58  # The ball's, as a signed byte.
_DOWNWARD_SPEED = 56  # Likewise.

# The court, in the RAM's coordinates.
_CENTRE = 126  # On both axes.
_TOP = 44  # The y at which the ball bounces off the upper wall.
_BOTTOM = 207  # The y at which it bounces off the lower wall.
_PADDLE_X = 188  # The x at which it meets the own paddle.
_HALF_PADDLE = 6  # From a paddle's y to its middle.

# By action: NOOP, FIRE, UP, DOWN, UP with FIRE, DOWN with FIRE.
_DIRECTION = (0, 0, -1, 1, -1, 1)  # Where the paddle moves, with 1 for down.
_FIRE = (0, 1, 0, 0, 1, 1)  # Whether the button is pressed.

_FEATURE_COUNT = 19  # `PongEnv` lists them.
_FEATURE_LIMIT = 3.0  # Each is clipped to this, on both sides of zero.


def make_pong(
    pixels: bool = False, sticky_actions: float = 0.0, render_mode: str | None = None
) -> gym.Env[Any, Any]:
    """Make Pong with six actions and four frames a step.

    Args:
        pixels: Observe the (210, 160, 3) screen instead of `PongEnv`'s features.
        sticky_actions: The probability that a frame repeats the previous frame's action.
        render_mode: `"rgb_array"`, `"human"` or None.
    """
    if not 0 <= sticky_actions <= 1:
        raise McgError(f"sticky_actions is a probability, so it cannot be {sticky_actions}")
    ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)  # Silences the banner.
    atari = _Console(
        "pong",
        obs_type="rgb" if pixels else "ram",
        frameskip=_FRAMES_PER_STEP,
        repeat_action_probability=sticky_actions,
        max_num_frames_per_episode=_MAX_FRAMES,
        render_mode=render_mode,
    )
    return atari if pixels else PongEnv(atari)


# From this, Gymnasium adds the modes that it builds on ours, such as "rgb_array_list".
make_pong.metadata = {"render_modes": ["human", "rgb_array"]}  # type: ignore[attr-defined]


class _Console(ale_py.AtariEnv):
    """An Atari game whose copy or pickle goes on from the same state, and not from the start.

    The emulator's snapshot lacks the last action, which a sticky one repeats. So with those, a copy
    replays the episode's actions from a snapshot of its start.
    """

    _start: Any = None
    _actions: list[Any]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        result = super().reset(seed=seed, options=options)
        if self.ale.getFloat("repeat_action_probability"):
            self._start, self._actions = self.clone_state(include_rng=True), []
        return result

    def step(self, action: Any) -> Any:
        if self._start:
            self._actions.append(int(action))
        return super().step(action)

    def restore_state(self, state: Any) -> None:
        super().restore_state(state)
        self._start = None

    def __getstate__(self) -> dict[str, Any]:
        names = "spec", "_np_random", "_np_random_seed", "_start", "_actions"
        kept = {name: value for name, value in vars(self).items() if name in names}
        return super().__getstate__() | {"kept": kept, "now": self.clone_state(include_rng=True)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
        super().__setstate__(state)
        self.__dict__.update(state["kept"])
        super().restore_state(self._start or state["now"])
        for action in self._actions if self._start else ():
            super().step(action)


class PongEnv(gym.Env[Features, int]):
    """Pong with a small observation, on which a policy trains on one CPU core.

    ## Action space
    `Discrete(6)`: stay, fire, up, down, up with fire, down with fire.

    ## Observation space
    19 floats, scaled to about [-1, 1] and clipped to [-3, 3]:

    | Index | Meaning |
    |---|---|
    | 0-3 | Ball x, ball y, own paddle, opponent's paddle |
    | 4-7 | Their changes over the last step |
    | 8-9 | The ball's speed, rightward and downward |
    | 10-11 | The ball's offset from each paddle |
    | 12-13 | The last action's direction and fire button |
    | 14 | Whether the ball is coming toward the player; if not, 15-18 are zero |
    | 15 | How soon it arrives, from 0 (late) to 2 (now) |
    | 16 | The height at which a straight flight, mirrored at the walls, arrives |
    | 17-18 | That height's offset from the own paddle, on a coarse and a fine scale |

    ## Rewards
    +1 for a point won and -1 for a point lost.

    ## Episode end
    Either side reaches 21 points. A game is truncated after 27,000 steps.
    """

    def __init__(self, atari: ale_py.AtariEnv) -> None:
        self._atari = atari
        self._positions = [0] * len(_POSITIONS)
        self.metadata = {**atari.metadata, "render_fps": 60 // _FRAMES_PER_STEP}
        self.render_mode = atari.render_mode
        self.action_space = gym.spaces.Discrete(len(_DIRECTION))  # type: ignore[assignment]
        self.observation_space = gym.spaces.Box(-_FEATURE_LIMIT, _FEATURE_LIMIT, (_FEATURE_COUNT,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Features, dict[str, Any]]:
        """Start a game. Without sticky actions every game starts alike."""
        super().reset(seed=seed)
        ram, _ = self._atari.reset(seed=seed)
        self._positions = ram[_POSITIONS].tolist()
        return self._observe(ram, action=0), {}

    def step(self, action: int) -> tuple[Features, float, bool, bool, dict[str, Any]]:
        """Hold `action` for four frames."""
        ram, reward, terminated, truncated, _ = self._atari.step(action)
        return self._observe(ram, action), reward, terminated, truncated, {}

    def render(self) -> Any:
        """Return the (210, 160, 3) screen in `rgb_array` mode."""
        return self._atari.render() if self.render_mode else None

    def clone_state(self) -> Any:
        """Return a snapshot that `restore_state` can go back to."""
        return self._atari.clone_state(), self._positions

    def restore_state(self, state: Any) -> None:
        """Go back to a snapshot from `clone_state`."""
        console, self._positions = state
        self._atari.restore_state(console)

    def _observe(self, ram: NDArray[np.uint8], action: int) -> Features:
        before, self._positions = self._positions, ram[_POSITIONS].tolist()
        x, y, paddle, opponent = self._positions
        signed = ram.view(np.int8)
        rightward, downward = -int(signed[_LEFTWARD_SPEED]), int(signed[_DOWNWARD_SPEED])
        features = [
            *((position - _CENTRE) / 64 for position in self._positions),
            *((now - then) / 12 for now, then in zip(self._positions, before, strict=True)),
            rightward / 2,
            downward / 2,
            (y - paddle - _HALF_PADDLE) / 32,
            (y - opponent - _HALF_PADDLE) / 32,
            _DIRECTION[action],
            _FIRE[action],
            *_arrival_features(x, y, rightward, downward, paddle),
        ]
        return np.array(features, np.float32).clip(-_FEATURE_LIMIT, _FEATURE_LIMIT)


def _arrival_features(x: int, y: int, rightward: int, downward: int, paddle: int) -> list[float]:
    """Return features 14 to 18, which say when and where the ball will reach the paddle."""
    if rightward <= 0 or y == 0:  # The ball's y is zero between points.
        return [0.0] * 5
    frames = max(_PADDLE_X - x, 0) / rightward
    height = _BOTTOM - _TOP
    arrival = _BOTTOM - abs((y + downward * frames - _TOP) % (2 * height) - height)
    offset = arrival - paddle - _HALF_PADDLE
    return [1.0, 2 / (1 + frames / 12), (arrival - _CENTRE) / 64, offset / 48, offset / 10]
