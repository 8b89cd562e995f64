"""Lucky Wheel and Catch the Ball, as Act2Comm (ICLR 2025, arXiv 2502.03335) defines them.

Both are small tables in which the next state says only part of what the action was. Neither ever
terminates, so an episode lasts until its time limit.
"""

from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg.envs._grid import _draw

Outcome = tuple[float, int, float, bool]  # A probability, a next state, a reward and `terminated`.

_REGION_REWARDS = (5.0, -5.0, 0.0)
_CATCH_REWARD = 5.0  # A miss costs as much.
_SIDE = 3  # The board's places, and the ball's rows and columns.


class _TableEnv(gym.Env[int, int]):
    """Plays by its table.

    Attributes:
        P: As in Gymnasium's toy-text games, `P[state][action]` lists the outcomes.
        initial_state_distrib: Likewise, of shape (states,).
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, table: list[list[list[Outcome]]], starts: list[int], render_mode: str | None
    ) -> None:
        self.P, self.render_mode = table, render_mode
        self.initial_state_distrib = np.bincount(starts, minlength=len(table)) / len(starts)
        self.observation_space = gym.spaces.Discrete(len(table))  # type: ignore[assignment]
        self.action_space = gym.spaces.Discrete(len(table[0]))  # type: ignore[assignment]
        self._starts, self._state = starts, starts[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        """Draw a first state."""
        super().reset(seed=seed)
        self._state = self._starts[self.np_random.integers(len(self._starts))]
        return self._state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        """Draw one of the action's outcomes."""
        *others, outcome = self.P[self._state][action]
        left = self.np_random.random()
        for other in others:
            left -= other[0]
            if left < 0.0:
                outcome = other
                break
        _, self._state, reward, _ = outcome
        return self._state, reward, False, False, {}


class WheelEnv(_TableEnv):
    """A pointer on a ring of three regions, which pay 5, -5 and 0 for each step spent there.

    The observation is the region, and the two actions turn one way or the other. With probability
    `stay` the pointer does not move.
    """

    def __init__(self, stay: float = 0.2, render_mode: str | None = None) -> None:
        regions = range(len(_REGION_REWARDS))

        def outcomes(region: int, turn: int) -> list[Outcome]:
            places = _moved(region, (region + turn) % len(regions), stay)
            return [(chance, place, _REGION_REWARDS[place], False) for chance, place in places]

        table = [[outcomes(region, turn) for turn in (1, -1)] for region in regions]
        super().__init__(table, list(regions), render_mode)

    def render(self) -> Any:
        """Draw the pointer (A, blue) beneath the regions, of which the best is G (green)."""
        cells = np.full((2, len(_REGION_REWARDS)), ".")
        cells[0, 0], cells[1, self._state] = "G", "A"
        return _draw(cells) if self.render_mode else None


class CatchEnv(_TableEnv):
    """A board with three places, under a ball that falls through three rows and starts again.

    The observation is `(board * 3 + row) * 3 + column`. The actions are left, stay and right, and
    a move fails with probability `failure`. After the move from the last row, a catch pays 5 and a
    miss -5, and the ball starts in a random column. Without failures the best mean reward is 5/3.
    """

    def __init__(self, failure: float = 0.0, render_mode: str | None = None) -> None:
        places = range(_SIDE)

        def outcomes(board: int, row: int, column: int, move: int) -> list[Outcome]:
            found = []
            for chance, place in _moved(board, min(max(board + move, 0), _SIDE - 1), failure):
                if row < _SIDE - 1:
                    found.append((chance, _catch_state(place, row + 1, column), 0.0, False))
                    continue
                reward = _CATCH_REWARD if place == column else -_CATCH_REWARD
                found += [
                    (chance / _SIDE, _catch_state(place, 0, c), reward, False) for c in places
                ]
            return found

        states = product(places, places, places)
        table = [[outcomes(*state, move) for move in (-1, 0, 1)] for state in states]
        starts = [_catch_state(board, 0, column) for board, column in product(places, repeat=2)]
        super().__init__(table, starts, render_mode)

    def render(self) -> Any:
        """Draw the ball (G, green) above the board (A, blue)."""
        board, row, column = np.unravel_index(self._state, (_SIDE,) * 3)
        cells = np.full((_SIDE + 1, _SIDE), ".")
        cells[row, column], cells[-1, board] = "G", "A"
        return _draw(cells) if self.render_mode else None


def _catch_state(board: int, row: int, column: int) -> int:
    return (board * _SIDE + row) * _SIDE + column


def _moved(place: int, target: int, failure: float) -> list[tuple[float, int]]:
    """Return where a move may end, with the chances."""
    if not 0.0 <= failure <= 1.0:
        raise McgError(f"the chance that a move fails must be from 0 to 1, not {failure}")
    return [(chance, end) for chance, end in ((1.0 - failure, target), (failure, place)) if chance]
