"""A gridworld small enough to enumerate."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mcg._utils.errors import McgError

_SIZE = 4  # The default number of cells on a side.
_MOVES = ((0, -1), (1, 0), (0, 1), (-1, 0))  # (rows, columns), in FrozenLake's order.
# Of an empty cell, the goal and the agent.
_COLOURS = {".": (235, 235, 235), "G": (90, 180, 110), "A": (50, 100, 200)}
_CELL_PIXELS = 64  # The side of a cell.
_LINE_PIXELS = 2  # The width of each cell's black border.


class GridEnv(gym.Env[int, int]):
    """Walk from the top left corner of a square grid to the bottom right, in time.

    By default the grid is 4 by 4 and the limit is 8 steps, so 752 action sequences win.

    ## Action space
    `Discrete(4)`: left, down, right, up. A move into a wall stays put.

    ## Observation space
    `Discrete((max_steps + 1) * size**2)`, holding `(steps taken * size + row) * size + column`.

    ## Rewards
    1 on reaching the goal, and otherwise 0.

    ## Episode end
    At the goal, or after `max_steps` steps. Both terminate, since the agent sees the clock.

    Attributes:
        P: As in Gymnasium's toy-text games, `P[state][action]` lists the outcomes as
            `(probability, next state, reward, ended)`.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012

    def __init__(
        self, size: int = _SIZE, max_steps: int = 8, render_mode: str | None = None
    ) -> None:
        if size < 2 or max_steps < 1:
            raise McgError("a grid needs a size of at least 2 and max_steps of at least 1")
        self.render_mode = render_mode
        self._size, self._max_steps = size, max_steps
        self._state = 0
        states = (max_steps + 1) * size**2
        self.observation_space = gym.spaces.Discrete(states)  # type: ignore[assignment]
        self.action_space = gym.spaces.Discrete(len(_MOVES))  # type: ignore[assignment]
        self.P = [[[self._outcome(state, move)] for move in _MOVES] for state in range(states)]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        """Go back to the top left corner."""
        super().reset(seed=seed)
        self._state = 0
        return self._state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        """Move one cell."""
        if not 0 <= action < len(_MOVES):
            raise McgError(f"the action must be in {self.action_space}, not {action!r}")
        [(_, self._state, reward, ended)] = self.P[self._state][action]
        return self._state, reward, ended, False, {}

    def render(self) -> Any:
        """Draw the agent (A, blue) and the goal (G, green), as text or as an RGB image."""
        cells = np.full((self._size, self._size), ".")
        cells[-1, -1] = "G"
        cells.flat[self._state % cells.size] = "A"
        if self.render_mode == "ansi":
            return "".join(" ".join(row) + "\n" for row in cells)
        return _draw(cells) if self.render_mode == "rgb_array" else None

    def _outcome(self, state: int, move: tuple[int, int]) -> tuple[float, int, float, bool]:
        """Return an entry of `P`: the probability, the next state, the reward and the end."""
        size, last = self._size, self._size - 1
        steps, cell = divmod(state, size**2)
        row, column = divmod(cell, size)
        if steps == self._max_steps or row == column == last:
            return 1.0, state, 0.0, True
        row, column = min(max(row + move[0], 0), last), min(max(column + move[1], 0), last)
        won = row == column == last
        successor = ((steps + 1) * size + row) * size + column
        return 1.0, successor, float(won), won or steps + 1 == self._max_steps


class GridVectorEnv(VectorEnv):
    """Many copies of `GridEnv`, which look their moves up in its table together."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self, num_envs: int = 1, max_episode_steps: int | None = None, **options: Any
    ) -> None:
        if options.get("render_mode"):
            raise McgError('copies of the grid render only with vectorization_mode="sync"')
        grid = GridEnv(**options)
        self.num_envs, self.P = num_envs, grid.P
        self.single_observation_space = grid.observation_space
        self.single_action_space = grid.action_space
        self.observation_space = batch_space(grid.observation_space, num_envs)
        self.action_space = batch_space(grid.action_space, num_envs)
        _, successors, self._rewards, ends = np.moveaxis(np.array(grid.P)[:, :, 0], -1, 0)
        self._successors, self._ends = successors.astype(np.int64), ends.astype(bool)
        # The first state at which the time limit has passed.
        self._late = (max_episode_steps or len(grid.P)) * options.get("size", _SIZE) ** 2
        self._states, self._playing = np.zeros(num_envs, np.int64), np.ones(num_envs, bool)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.int64], dict[str, Any]]:
        """Put every copy in the top left corner."""
        super().reset(seed=seed)
        self._states[:], self._playing[:] = 0, True
        return self._states.copy(), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Move one cell in each copy, or reset one whose episode has just ended."""
        actions = np.asarray(actions)
        if actions.shape != self._states.shape or actions.min() < 0 or actions.max() >= len(_MOVES):
            raise McgError(f"give {self.num_envs} actions in {self.single_action_space}")
        moves, playing = (self._states, actions), self._playing
        self._states = self._successors[moves] * playing
        terminated, truncated = self._ends[moves] & playing, self._states >= self._late
        self._playing = ~(terminated | truncated)
        return self._states.copy(), self._rewards[moves] * playing, terminated, truncated, {}


def _draw(cells: NDArray[np.str_]) -> NDArray[np.uint8]:
    """Draw letters of shape (size, size) as an image of shape (height, width, 3)."""
    colours = np.array([[_COLOURS[cell] for cell in row] for row in cells], np.uint8)
    inside = np.pad(np.ones((_CELL_PIXELS - 2 * _LINE_PIXELS,) * 2, np.uint8), _LINE_PIXELS)
    return np.kron(colours, inside[:, :, None]).astype(np.uint8)
