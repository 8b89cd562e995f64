"""Games that are learnt in a second, and whose best policies can be worked out by hand."""

import gymnasium as gym
import numpy as np

QUICK = {"hidden": [16], "environments": 16, "learning_rate": 0.02, "n_epochs": 2}
QUICK |= {"batch_size": 64, "progress": False}


class Coin(gym.Env):
    """One step, in which action 1 earns 1. A return R allows the binary entropy of R."""

    observation_space = gym.spaces.Box(10, 30, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([10]), {}

    def step(self, action):
        return np.float32([10]), float(action), True, False, {}


class Table(gym.Env):
    """Plays the deterministic outcomes in `P`, from state 0."""

    def __init__(self, moves):
        self.P = [[[(1.0, *move)] for move in row] for row in moves]
        self.observation_space = gym.spaces.Discrete(len(moves))
        self.action_space = gym.spaces.Discrete(len(moves[0]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        [(_, self.state, reward, ended)] = self.P[self.state][action]
        return self.state, reward, ended, False, {}


def lobby():
    """Three of four actions wait at no cost, and only one wins after that.

    Waiting would raise the bits a game, and the bits a step too.
    """
    wait, leave, lose, win = (0, 0.0, False), (1, 0.0, False), (1, 0.0, True), (1, 1.0, True)
    return gym.wrappers.TimeLimit(Table([[wait, wait, wait, leave], [lose, lose, lose, win]]), 200)


class Sign(gym.Env):
    """One step, in which the action must name which of two observations is shown."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, space, *shown):
        self.observation_space, self.shown = space, shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.answer = int(self.np_random.integers(2))
        return self.shown[self.answer], {}

    def step(self, action):
        return self.shown[self.answer], float(action == self.answer), True, False, {}


class Catch(gym.Env):
    """Move a paddle under a falling ball, from a 24 by 24 colour picture."""

    observation_space = gym.spaces.Box(0, 255, (24, 24, 3), np.uint8)
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row, self.ball, self.paddle = 0, *self.np_random.integers(8, size=2)
        return self.picture(), {}

    def step(self, action):
        self.row, self.paddle = self.row + 1, min(max(self.paddle + action - 1, 0), 7)
        ended = self.row == 7
        return self.picture(), float(ended and self.ball == self.paddle), ended, False, {}

    def picture(self):
        cells = np.zeros((8, 8, 3), np.uint8)
        cells[self.row, self.ball, 0] = cells[7, self.paddle, 1] = 255
        return cells.repeat(3, 0).repeat(3, 1)
