"""A fast model of `mcg/Pong-v0`, with rules inferred from recorded play.

Positions are those in the console's RAM. The model keeps no score, so its games never end.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from mcg.agents import Agent
from mcg.envs import find_game

Fields = tuple[int, ...]
Integers, Singles = NDArray[np.int64], NDArray[np.float32]
Steps = tuple[Integers, Singles, Singles, NDArray[np.bool_]]

# Which way each action moves the paddle: NOOP, FIRE, UP, DOWN, UP with FIRE, DOWN with FIRE.
DIRECTION = (0, 0, -1, 1, -1, 1)
# Whether each presses the button.
FIRE = (0, 1, 0, 0, 1, 1)

# The width of each of a state's fields. The ball: x, y, its two speeds, the opponent, the frame
# modulo 8 and the frames until a serve. The player: the paddle, the controller's dial in 100 ohms,
# and the button.
BITS = (8, 8, 4, 3, 8, 3, 6, 8, 13, 1)
# The lowest value of each field.
LOWEST = (0, 0, -4, -3, 0, 0, 0, 0, 0, 0)
# The state in which a game starts.
START = (0, 60, 0, 0, 22, 7, 59, 109, 4088, 0)

# The paddle can hit the ball from this x on.
NEAR = 188
# Beyond this x, it has missed.
FAR = 192
# The reward that is lost by missing the ball.
MISS_COST = 1.0
# That lost by a hit which the opponent will return.
RALLY_COST = 0.2
# That lost by each move of the paddle, and each press of the button.
BUTTON_COST = 0.001


class PongModel:
    """Pong in which a step fails if it misses the ball, or hits one that the opponent will return.

    So an agent that never fails wins every point with one hit, and no rally is endless.
    """

    def reset(self) -> tuple[int, Singles]:
        """Return the first state and observation."""
        first = np.array(START)
        return _pack(first), np.array(_features(first, first, 0), np.float32).clip(-3, 3)

    def step(self, states: Integers, actions: Integers) -> Steps:
        """Return the next states, the observations, the rewards and which steps failed."""
        return _steps(states, actions)

    def check(self, agent: Agent, games: int) -> None:
        """Raise unless the model sees what the emulator does, in more and more random games."""
        env, rng = find_game("CodePong").make_env(), np.random.default_rng(0)
        for noise in np.linspace(0, 0.5, games):
            (seen, _), (state, modelled), over = env.reset(), self.reset(), False
            while not over:
                if not np.array_equal(seen, modelled):
                    raise AssertionError(f"the emulator shows {seen}, and the model {modelled}")
                action = rng.choice(6, p=(1 - noise) * agent.probabilities(seen) + noise / 6)
                seen, _, over, _, _ = env.step(action)
                (state,), (modelled,), _, _ = self.step(np.array([state]), np.array([action]))


@njit
def _fly(ball: Fields, paddle: int, fire: int) -> Fields:
    """Move the ball and the opponent by one frame."""
    x, y, rightward, downward, opponent, frame, wait = ball
    frame = (frame + 1) % 8
    if wait > 1:
        y, wait = 0, wait - 1
    elif wait == 1:  # The serve keeps the signs of the last ball's speeds.
        rightward, downward = 1 if rightward > 0 else -1, -1 if downward < 0 else 1
        x, y, opponent, wait = 128 + rightward, 128 + downward, 128, 0
    elif not 52 < x < 205:
        wait = 63
    else:
        if (y <= 45 and downward < 0) or (y >= 206 and downward > 0):
            y, downward = y - np.sign(downward), -downward
        elif NEAR <= x <= FAR and -1 <= y // 2 - (paddle + 1) // 2 <= 7:
            rightward, downward = -min(abs(rightward) + fire, 4), (y - paddle - 5) // 4
        elif 64 <= x <= 68 and -4 <= y - opponent <= 14:
            rightward, downward = abs(rightward), (y - opponent - 5) // 4
        x, y = x + rightward, y + downward
    if frame != 1:
        opponent += 2 * np.sign(y - opponent)
    return x, y, rightward, downward, opponent, frame, wait


@njit
def _comes_back(ball: Fields) -> bool:
    while ball[2] < 0 and not ball[6]:
        ball = _fly(ball, 0, 0)
    return ball[2] > 0


@njit
def _step(state: Integers, action: int) -> tuple[Fields, float]:
    """Hold an action for four frames. Return the next state and the cost of any failure."""
    ball = state[0], state[1], state[2], state[3], state[4], state[5], state[6]
    paddle, dial, fire = state[7], state[8], state[9]
    heading, cost = paddle, 0.0
    for frame in range(4):
        x, ball = ball[0], _fly(ball, paddle, fire)
        if x <= FAR < ball[0]:
            cost = MISS_COST
        elif NEAR <= x <= FAR and ball[2] < 0 and _comes_back(ball):
            cost = RALLY_COST
        paddle, fire = heading, FIRE[action]
        dial = min(max(dial + 230 * DIRECTION[action], 274), 7901)
        if frame % 2 == 0:  # The console reads the dial, and moves halfway there.
            heading = (heading + max(dial * 100 // 7997 * 2 + 8, 38)) // 2
    # Forgetting a button that cannot matter halves the number of states.
    player = paddle, dial, fire if NEAR <= ball[0] <= FAR else 0
    return ball + player, cost


@njit
def _features(before: Integers, state: Integers | Fields, action: int) -> tuple[float, ...]:
    x, y, rightward, downward, opponent, paddle = (
        state[0], state[1], state[2], state[3], state[4], state[7]
    )  # fmt: skip
    coming = 1.0 if rightward > 0 and y else 0.0
    frames = max(NEAR - x, 0) / max(rightward, 1)
    arrival = 207 - abs((y + downward * frames - 44) % 326 - 163)
    return (
        (x - 126) / 64, (y - 126) / 64, (paddle - 126) / 64, (opponent - 126) / 64,
        (x - before[0]) / 12, (y - before[1]) / 12,
        (paddle - before[7]) / 12, (opponent - before[4]) / 12,
        rightward / 2, downward / 2, (y - paddle - 6) / 32, (y - opponent - 6) / 32,
        float(DIRECTION[action]), float(FIRE[action]),
        coming, coming * 2 / (1 + frames / 12), coming * (arrival - 126) / 64,
        coming * (arrival - paddle - 6) / 48, coming * (arrival - paddle - 6) / 10,
    )  # fmt: skip


@njit
def _pack(state: Integers | Fields) -> int:
    code = 0
    for field in range(len(BITS) - 1, -1, -1):
        code = code << BITS[field] | state[field] - LOWEST[field]
    return code


@njit
def _steps(codes: Integers, actions: Integers) -> Steps:
    following, observations = np.empty_like(codes), np.empty((len(codes), 19), np.float32)
    rewards, failed = np.empty(len(codes), np.float32), np.empty(len(codes), np.bool_)
    before = np.empty(len(BITS), np.int64)
    for row, action in enumerate(actions):
        code = codes[row]
        for field, bits in enumerate(BITS):
            before[field], code = (code & (1 << bits) - 1) + LOWEST[field], code >> bits
        state, cost = _step(before, action)
        following[row], failed[row] = _pack(state), cost > 0
        rewards[row] = -cost - BUTTON_COST * (abs(DIRECTION[action]) + FIRE[action])
        for column, feature in enumerate(_features(before, state, action)):
            observations[row, column] = min(max(feature, -3.0), 3.0)
    return following, observations, rewards, failed
