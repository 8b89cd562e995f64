"""Clock recovery: which frames of a recording show which steps of the game.

The picture changes only when the game takes a step. So the rhythm of the changes gives the game's
rate, and the Viterbi algorithm follows its phase through drift and jitter.
"""

from operator import itemgetter

import numpy as np
from scipy.ndimage import uniform_filter1d

from mcg._portable import Floats, kernel

MAX_RATE_ERROR = 0.15
"""How far the game's rate may be from its nominal one, as a share of that."""

_PHASES = 32  # The Viterbi algorithm's states, which divide a step evenly.
_STEADY_JITTER = 0.015  # A game loop's, in steps, on an idle computer.
_LOOSE_JITTER = 0.1  # On a busy one.
_DRIFT_STEPS = 60  # A rate that drifts is averaged over so many.
_STALL = 7.0  # The cost, in nats, of a jump to any phase.
_MAX_GAP = 8  # In steps. A longer pause is left for the pilots to bridge.
_SLOW_PHASES = 4  # So many are tried if there are fewer frames than steps.


def clocks(times: Floats, changes: Floats, rate: float) -> list[Floats]:
    """Return the candidates for how frames fall on steps, from the likeliest down.

    Args:
        times: In seconds, shape (frames,).
        changes: How much the picture changes from each frame to the next, as a sum of squares,
            shape (frames - 1,).
        rate: The game's nominal steps a second.

    Returns:
        For each, each step's frame, shape (steps,). That is a fraction if the step fell between two
        frames.
    """
    gaps = np.diff(times).clip(0)
    usual = float(np.median(gaps[gaps > 0])) if gaps.any() else 1 / rate
    gaps = np.minimum(gaps, max(_MAX_GAP / rate, usual))
    candidates = []
    if usual * rate < 0.98:
        moved = _log_odds_of_a_step(changes, round(8 / (usual * rate)))
        rates = _rates(gaps.cumsum(), moved, rate, 1 / usual)
        # At about two frames a step, a blurred rhythm fits a rate and its alias alike.
        steady = sorted(
            (_follow(gaps * each, moved, _STEADY_JITTER) for each in rates), key=itemgetter(0)
        )
        loose = min(
            (_follow(gaps * each, moved, _LOOSE_JITTER) for each in rates), key=itemgetter(0)
        )[1]
        # A rate that drifts is measured along the first path, and followed again.
        window = round(_DRIFT_STEPS / (usual * rate))
        local = uniform_filter1d(np.diff(loose), window) / (uniform_filter1d(gaps, window) + 1e-9)
        candidates += [
            _nearest(phases) for _, phases in (*steady, _follow(gaps * local, moved, _LOOSE_JITTER))
        ]
    elif usual * rate > 1.04:
        steps = np.append(0, gaps.cumsum() * rate)
        candidates += [
            _between(steps + (phase + 0.5) / _SLOW_PHASES) for phase in range(_SLOW_PHASES)
        ]
    # Whatever the file says of its rate, it may hold one frame a step.
    candidates.append(_between(np.append(0, np.rint(gaps / usual).clip(1).cumsum())))
    return list({clock.tobytes(): clock for clock in candidates}.values())


def _log_odds_of_a_step(changes: Floats, window: int) -> Floats:
    """Judge each change against those around it, since a game's pace of motion varies."""
    sizes = np.sqrt(changes)
    usual = uniform_filter1d(sizes**2, window) / (uniform_filter1d(sizes, window) + 1e-6)
    return 2 * np.log((sizes + 1) / (0.4 * usual + 1)).clip(-2, 1)


def _rates(times: Floats, moved: Floats, nominal: float, frame_rate: float) -> list[float]:
    """Return the strongest line in the changes' spectrum near the nominal rate, and its alias."""
    low = nominal * (1 - MAX_RATE_ERROR)
    high = min(nominal * (1 + MAX_RATE_ERROR), 0.99 * frame_rate)
    rates = np.linspace(low, high, 2 + round(4 * (high - low) * times[-1]))
    centred = moved - moved.mean()
    power = np.array([abs(np.exp(2j * np.pi * rate * times) @ centred) ** 2 for rate in rates])
    best = float(rates[uniform_filter1d(power, 3, mode="constant").argmax()])
    return [rate for rate in (best, frame_rate - best) if low <= rate <= high]


@kernel
def _follow(advances: Floats, moved: Floats, jitter: float) -> tuple[float, Floats]:
    """Return the cost of the likeliest path of the game's phase, and each frame's time in steps."""
    costs, phases = np.zeros(_PHASES), np.zeros(len(advances) + 1)
    moves = np.zeros((len(advances), _PHASES), np.int32)
    owed = 0.0  # What rounding to whole phases has left over.
    for frame in range(len(advances)):
        usual = round(advances[frame] * _PHASES + owed)
        owed += advances[frame] * _PHASES - usual
        variance = (jitter * _PHASES) ** 2 * max(advances[frame], 0.05)
        later = np.full(_PHASES, np.inf)
        for move in range(max(usual - _PHASES // 2, 0), usual + _PHASES // 2):
            surprise = min((move - usual) ** 2 / (2 * variance), _STALL)
            for phase in range(_PHASES):
                cost = costs[phase] + surprise - moved[frame] * (phase + move >= _PHASES)
                if cost < later[(phase + move) % _PHASES]:
                    later[(phase + move) % _PHASES] = cost
                    moves[frame, (phase + move) % _PHASES] = move
        costs = later
    state = costs.argmin()
    for frame in range(len(advances), -1, -1):
        phases[frame] = (state + 0.5) / _PHASES
        state -= moves[frame - 1, state % _PHASES]
    return costs.min(), phases


def _nearest(phases: Floats) -> Floats:
    """Give each step the frame nearest to its middle, which shows the least of its neighbours."""
    order = np.argsort(np.abs(phases % 1 - 0.5), kind="stable")
    steps, first = np.unique(np.floor(phases[order]), return_index=True)
    return np.interp(np.arange(steps[0], steps[-1] + 1), steps, order[first])


def _between(phases: Floats) -> Floats:
    steps = np.floor(phases)
    return np.interp(np.arange(steps[0], steps[-1] + 1), steps, np.arange(len(steps)))
