"""The built-in trackers, each from a frame to a few numbers.

A watcher is trained on its tracker's numbers, so a released tracker never changes under its name.
"""

from typing import Literal

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError, first_line
from mcg.envs import GameSetup
from mcg.watching._backend import NO_TRACKER_FOR_STATES, Tracker
from mcg.watching._playing import identify
from mcg.watching.footage import Frame

TrackerLike = Tracker | Literal["built-in"] | None

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # Compression keeps brightness best.

# Where things are drawn, in pixels.
_POLE_TIP = slice(164, 186)  # CartPole's rows that hold the top of the pole.
_POLE_BANDS = slice(182, 282)  # Those that hold the rest of it.
_COURT = slice(34, 194)  # Pong's rows between the walls.
_OWN_PADDLE = slice(140, 144)  # The columns of the agent's paddle.
_OTHER_PADDLE = slice(16, 20)  # Those of the opponent's.


def track(tracker: Tracker, frame: Frame, width: int | None) -> Floats:
    """Return a frame's numbers, of which there must be `width` if that is known."""
    if not callable(tracker):
        raise McgError(f"a tracker must be a function, not {type(tracker).__name__}")
    answer = tracker(frame)
    if answer is None:  # NumPy would take it for NaN.
        raise McgError("a tracker must return numbers, with NaN for what it cannot see, not None")
    try:
        numbers = np.array(answer, np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise McgError(f"a tracker must return numbers: {first_line(error)}") from error
    if width not in (None, len(numbers)):
        raise McgError(
            f"the tracker returned {len(numbers)} numbers where {width} were expected; "
            "it must be the watcher's own, and give NaN for what it cannot see"
        )
    return numbers


def track_cart_1(frame: Frame) -> list[float]:
    """Return the cart's place, the lean of five bands of the pole, and the area of its tip."""
    under = 255 - frame[306:313, :, 1].mean(axis=0)
    cart = _centre(np.clip(under - 40, 0, 175))
    left = int(np.clip(cart - 48, 0, frame.shape[1] - 96))
    ink = 255 - frame[:, left : left + 96][_POLE_TIP.start : _POLE_BANDS.stop] @ _LUMA
    ink = np.maximum(ink - 12, 0)
    bands = ink[_POLE_BANDS.start - _POLE_TIP.start :].reshape(5, -1, 96).sum(axis=1)
    tip = ink[: _POLE_TIP.stop - _POLE_TIP.start].sum() / (bands[0].sum() / 20 + 1)
    return [cart, *(left + _centre(band) - cart for band in bands), tip]


def track_pong_1(frame: Frame) -> list[float]:
    """Return each paddle's place and length, and whether and where the ball shows."""
    court = frame[_COURT] @ _LUMA
    court -= np.median(court[:, 24:136:4], axis=1, keepdims=True)  # The walls bleed when scaled.
    numbers = []
    for columns in (_OWN_PADDLE, _OTHER_PADDLE):
        # The ball is brighter than a paddle, but it is narrower.
        profile = np.clip(np.sort(court[:, columns], axis=1)[:, :2].mean(axis=1) - 12, 0, 32)
        middle = np.convolve(profile, np.ones(15), "same").argmax()
        profile[np.abs(np.arange(len(profile)) - middle) > 16] = 0
        numbers += [_centre(profile), profile.sum() / 32]
        court[:, columns.start - 1 : columns.stop + 1] -= 2 * profile[:, None]
    pairs = court[:, 1:] + court[:, :-1]
    row, column = np.unravel_index((pairs[1:] + pairs[:-1]).argmax(), (159, 159))
    top, left = max(int(row) - 3, 0), max(int(column) - 2, 0)
    ball = np.maximum(court[top : row + 5, left : column + 4] - 20, 0)
    if ball.sum() < 60:
        return [*numbers, 0.0, 80.0, 80.0]
    return [*numbers, 1.0, left + _centre(ball.sum(axis=0)), top + _centre(ball.sum(axis=1))]


def _centre(weights: np.ndarray) -> float:
    return float(weights @ np.arange(len(weights)) / (weights.sum() + 1e-6))


BUILT_IN: dict[str, Tracker] = {"CartPole-v1": track_cart_1, "mcg/Pong-v0": track_pong_1}


def built_in_tracker(setup: GameSetup) -> Tracker | None:
    """Return the tracker for a game's environment, if it has one."""
    return BUILT_IN.get(identify(setup.source)["environment"])


def tracker_named(name: str | None, given: Tracker | None) -> Tracker | None:
    """Return the tracker that a watcher names, if any. A file never chooses what is imported."""
    if given and not name:
        raise McgError(NO_TRACKER_FOR_STATES)
    found = given or next((each for each in BUILT_IN.values() if each.__name__ == name), None)
    if name and not found:
        raise McgError(
            f"the watcher was trained with the tracker {name}; "
            "pass that as --tracker, or as tracker= in Python"
        )
    return found
