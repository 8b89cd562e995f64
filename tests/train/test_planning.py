"""Planning on a transition table, against sums by hand and solvers that share none of its code."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.toy_text import FrozenLakeEnv
from scipy import optimize, stats
from scipy.special import rel_entr
from small_games import Table, lobby

import mcg
from mcg import McgError
from mcg.envs import ActuatorNoise
from mcg.train import _table, planned_run, play, train
from mcg.train._goal import Goal
from mcg.train._report import Report, figure, mean_interval
from mcg.train._settings import Settings
from mcg.train._table import Table as Transitions


def training_of(folder):
    return json.loads((folder / "agent.json").read_text())["training"]


def test_with_no_settings_a_table_is_solved_to_its_games_own_goal(tmp_path, capsys):
    agent, env = train("FrozenLake-v1", tmp_path / "a"), gym.make("FrozenLake-v1")
    assert training_of(tmp_path / "a")["algo"] == "value-iteration"
    exact = Transitions(env).evaluate(np.array([agent.probabilities(at) for at in range(16)]))
    assert 0.7 <= exact.mean < 0.7005
    last_line = capsys.readouterr().err.splitlines()[-1]
    for text in (last_line, (tmp_path / "a" / "README.md").read_text()):
        assert f"return {exact.mean:.4g} exactly" in text
        assert "The goal is 0.7, and random play scores 0.0" in text


def test_a_goal_out_of_reach_is_a_warning_and_the_agent_stays_near_the_best(tmp_path):
    with pytest.warns(UserWarning, match="missed its goal.* optimal policy scores 1, so try"):
        agent = train(lobby, tmp_path / "a", min_return=2, progress=False)
    assert agent.probabilities(1)[3] == pytest.approx(0.985, abs=0.005)
    assert "missed its goal" in (tmp_path / "a" / "README.md").read_text()


def test_exact_evaluation_agrees_with_a_sum_by_hand():
    """The uniform policy earns 1 a step, and goes on half the time, for 3 steps at most."""
    env = gym.wrappers.TimeLimit(Table([[(0, 1.0, False), (0, 1.0, True)]]), 3)
    lengths = stats.rv_discrete(values=([1, 2, 3], [0.5, 0.25, 0.25]))
    expected = lengths.mean(), lengths.std(), lengths.mean(), lengths.mean()
    assert Transitions(env).evaluate(np.array([[0.5, 0.5]]))[:4] == pytest.approx(expected)


def test_a_table_that_a_wrapper_belies_is_not_used():
    def game():
        return gym.wrappers.TransformReward(lobby(), lambda reward: -reward)

    assert planned_run(mcg.envs.game_or_function(game), {})["algo"] == "soft-ppo"


def arrays_of(env):
    """Return the chances of going on, shape (states, actions, states), and the mean rewards."""
    shape = env.observation_space.n, env.action_space.n
    moves, rewards = np.zeros((*shape, shape[0])), np.zeros(shape)
    for pair in np.ndindex(shape):
        for chance, successor, reward, ended in env.unwrapped.P[pair[0]][pair[1]]:
            moves[pair][successor] += chance * (not ended)
            rewards[pair] += chance * reward
    return torch.tensor(moves), torch.tensor(rewards)


def totals(env, policy):
    """Return an episode's return, nats and steps from state 0, by backward induction."""
    moves, rewards = arrays_of(env)
    chain = torch.einsum("sa,sat->st", policy, moves)
    nats = -(policy * (policy + 1e-300).log()).sum(1)
    gains = torch.stack([(policy * rewards).sum(1), nats, torch.ones_like(nats)], 1)
    values = 0 * gains
    for _ in range(env.spec.max_episode_steps):
        values = gains + chain @ values
    return values[0]


def table_of(agent, states):
    return torch.tensor(np.array([agent.probabilities(state) for state in range(states)]))


@pytest.mark.parametrize("goal", [0.7, 0.88])
def test_the_exact_return_meets_the_goal_and_is_the_one_reported(goal, tmp_path):
    with warnings.catch_warnings(action="error"):
        agent = train("FrozenLake8x8-v1", tmp_path / "a", min_return=goal, progress=False)
    mean, nats, steps = totals(gym.make("FrozenLake8x8-v1"), table_of(agent, 64)).tolist()
    assert goal <= mean < goal + 5e-4
    result = training_of(tmp_path / "a")["result"]
    assert result["return_ci"][0] <= mean <= result["return_ci"][1] < mean + 1e-8
    assert result["bits_a_step"] == pytest.approx(nats / steps / np.log(2))


@pytest.mark.slow
@pytest.mark.parametrize("goal", [0.7, 0.88])
def test_a_general_optimiser_finds_the_same_bits(goal, tmp_path):
    """An augmented Lagrangian, with PyTorch's gradients and L-BFGS, from the uniform policy."""
    env, logits = gym.make("FrozenLake8x8-v1"), torch.zeros(64, 4).double().requires_grad_()
    multiplier, penalty = 50.0, 20.0

    def loss():
        logits.grad = None
        mean, nats, steps = totals(env, logits.softmax(1))
        value = steps * np.log(4) - nats + multiplier * (goal - mean) + penalty * (goal - mean) ** 2
        value.backward()
        return value

    for _ in range(12):
        torch.optim.LBFGS([logits], max_iter=25, line_search_fn="strong_wolfe").step(loss)
        mean, nats, steps = totals(env, logits.softmax(1)).tolist()
        multiplier, penalty = multiplier + 2 * penalty * (goal - mean), 2.5 * penalty
    assert mean == pytest.approx(goal, abs=2e-4)
    [row] = mcg.eval.tradeoff("FrozenLake8x8-v1", tmp_path, min_return=[goal], seeds=1)
    for bits in (row["bits_a_step"], row["exact_bits_a_step"]):
        assert bits == pytest.approx(nats / steps / np.log(2), rel=0.01)


def test_the_optimum_is_that_of_the_time_limit(tmp_path):
    """Gymnasium's registration of the game gives 0.91 as its optimum."""
    with pytest.warns(UserWarning, match=r"optimal policy scores 0\.91.* without it has 0\.89"):
        train("FrozenLake8x8-v1", tmp_path / "a", min_return=0.95, progress=False)


class RandomGame(gym.Env):
    """Each action has random chances of each next state, a random reward and a chance to end."""

    def __init__(self, seed, ending, states=4, actions=3):
        rng = np.random.default_rng(seed)
        self.moves = rng.dirichlet([0.4] * states, (states, actions))
        self.rewards = rng.normal(size=(states, actions))
        self.ends = ending * rng.uniform(0.2, 1, (states, actions))
        self.observation_space = gym.spaces.Discrete(states)
        self.action_space = gym.spaces.Discrete(actions)
        self.P = [[self.outcomes(s, a) for a in range(actions)] for s in range(states)]

    def outcomes(self, *pair):
        return [
            (chance * share, successor, self.rewards[pair], ended)
            for successor, chance in enumerate(self.moves[pair])
            for share, ended in ((1 - self.ends[pair], False), (self.ends[pair], True))
        ]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        outcomes = self.P[self.state][action]
        place = np.searchsorted(np.cumsum([it[0] for it in outcomes]), self.np_random.random())
        _, self.state, reward, ended = outcomes[place]
        return self.state, reward, ended, False, {}


def capacity(game, noise, states_only, share):
    """Solve the concave programme in a step's state-action frequencies, by SLSQP.

    The goal lies `share` of the way from the return of the most informative policy to the best.
    Return it, for a step if the game has no end, and the most bits a step at it.
    """
    shape = game.rewards.shape
    executed = (1 - noise) * np.eye(shape[1]) + noise / shape[1]
    ends, rewards = game.ends @ executed, game.rewards @ executed
    seen = executed @ game.moves if states_only else np.tile(executed, (shape[0], 1, 1))
    moves = executed @ (game.moves * (1 - game.ends[..., None]))
    moves[..., 0] += ends  # The next episode starts.
    per = ends if ends.any() else np.ones(shape)

    def nats(x):
        joint = x.reshape(*shape, 1) * seen
        mean = joint.sum(1, keepdims=True) / joint.sum((1, 2), keepdims=True)
        return rel_entr(joint, x.reshape(*shape, 1) * mean).sum()

    def balance(x):
        flow = np.einsum("sa,sat->t", x.reshape(shape), moves) - x.reshape(shape).sum(1)
        return [*flow[1:], x.sum() - 1]

    def mean(x):
        return x @ rewards.ravel() / (x @ per.ravel())

    def maximise(objective, *more):
        return optimize.minimize(
            lambda x: -objective(x),
            np.full(rewards.size, 1 / rewards.size),
            method="SLSQP",
            bounds=[(1e-10, 1)] * rewards.size,
            constraints=[{"type": "eq", "fun": balance}, *more],
            options={"ftol": 1e-12, "maxiter": 500},
        ).x

    goal = (1 - share) * mean(maximise(nats)) + share * mean(maximise(mean))
    enough = {"type": "ineq", "fun": lambda x: x @ (rewards - goal * per).ravel()}
    return goal, nats(maximise(nats, enough)) / np.log(2)


@pytest.mark.parametrize(
    ("seed", "ending", "noise", "states_only", "share"),
    [
        (0, 0.0, 0.0, True, 0.5),
        (1, 0.0, 0.3, False, 0.8),
        (2, 0.3, 0.0, True, 0.6),
        (3, 0.3, 0.2, True, -1.0),
        *(
            pytest.param(
                seed,
                seed % 2 * 0.3,
                seed % 3 * 0.2,
                seed % 3 < 2,
                seed / 17,
                marks=pytest.mark.slow,
            )
            for seed in range(4, 16)
        ),
    ],
)
def test_the_capacity_is_a_convex_solvers(seed, ending, noise, states_only, share, tmp_path):
    limit = 1_000_000
    goal, bits = capacity(RandomGame(seed, ending), noise, states_only, share)

    def game():
        return gym.wrappers.TimeLimit(RandomGame(seed, ending), limit)

    channel = {"noise": noise, "states_only": states_only}
    train(
        game, tmp_path / "a", min_return=goal * (1 if ending else limit), progress=False, **channel
    )
    result = training_of(tmp_path / "a")["result"]
    assert result["met"]
    assert result["bits_a_step"] == pytest.approx(bits, rel=0.003)
    assert mcg.load_agent(tmp_path / "a").channel == channel
    assert "information in the" in (tmp_path / "a" / "README.md").read_text()


def test_squaring_and_stepping_follow_a_chain_alike():
    rng = np.random.default_rng(0)
    ends = np.divmod(np.arange(25), 5)
    chain = *ends, 0.97 * rng.dirichlet([1] * 5, 5).ravel(), rng.random(5), rng.normal(size=5), 37
    pairs = zip(_table._step_by_step(*chain, 99), _table._by_squaring(*chain), strict=True)
    for stepped, squared in pairs:
        assert stepped == pytest.approx(squared)


class RichLake(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 10 * reward, *rest


@pytest.mark.parametrize(
    ("game", "cause"),
    [
        (
            lambda: gym.wrappers.TransformReward(gym.make("FrozenLake8x8-v1"), abs),
            "TransformReward",
        ),
        (lambda: gym.wrappers.StickyAction(gym.make("FrozenLake-v1"), 0.2), "StickyAction"),
        (lambda: gym.wrappers.TimeLimit(RichLake(map_name="8x8"), 200), "env.P lacks"),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "env.P lacks"),
    ],
)
def test_a_table_that_is_not_the_game_as_played_is_refused(game, cause, tmp_path):
    assert planned_run(mcg.envs.game_or_function(game), {})["algo"] == "soft-ppo"
    for options in ({"algo": "value-iteration"}, {"states_only": True}):
        with pytest.raises(McgError, match=cause):
            train(game, tmp_path / "a", **options)


def test_a_games_own_noise_is_planned_for(tmp_path):
    """Action 1 earns 1, and is executed with a chance of 0.6 p + 0.2."""

    def game():
        return ActuatorNoise(Table([[(0, 0.0, True), (0, 1.0, True)]]), 0.4)

    agent = train(game, tmp_path / "a", min_return=0.74, progress=False)
    assert agent.probabilities(0)[1] == pytest.approx(0.9, abs=0.002)


def test_a_planned_agent_has_the_masks_in_its_table(tmp_path):
    agent = train("Taxi-v4", tmp_path / "a", min_return=-100, progress=False)
    env = gym.make("Taxi-v4")
    for state in range(500):
        assert not agent.probabilities(state)[env.unwrapped.action_mask(state) == 0].any()
    returns = [play(agent, env, seed).total_reward for seed in range(100)]
    assert abs(np.mean(returns) + 100) < 4 * stats.sem(returns)


@pytest.mark.parametrize("losses", [0, 1, 7])
def test_the_interval_of_wins_and_losses_holds_the_exact_binomial_one(losses):
    low, high = mean_interval((np.arange(200) >= losses) * 1.0, failure=0.0)
    exact = stats.binomtest(200 - losses, 200).proportion_ci()
    assert low == pytest.approx(exact.low)
    assert exact.high - 1e-9 <= high < exact.high + 0.005


def test_the_interval_covers_when_failures_are_rare():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        returns = np.where(rng.random(100) < 0.01, -400, rng.normal(-90, 5, 100))
        low, high = mean_interval(returns, failure=-500)
        covered += low <= -93.1 <= high
    assert covered >= 285


def test_figures_have_significant_digits():
    assert list(map(figure, [0.00051234, -95.678, 123456.7])) == ["0.0005123", "-95.68", "123457"]


class Gamble(gym.Env):
    """Its table says that action 1 wins 9 times in 10, and that state 1, which pays, is rare."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)
    initial_state_distrib = (0.9, 0.1)

    def __init__(self, wins=0.9, starts=0.1):
        self.wins, self.starts = wins, starts
        self.P = [
            [[(1.0, 0, bonus, True)], [(0.9, 0, bonus + 1, True), (0.1, 0, bonus, True)]]
            for bonus in (0, 10)
        ]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.random() < self.starts)
        return self.state, {}

    def step(self, action):
        is_won = action == 1 and self.np_random.random() < self.wins
        return 0, 10 * self.state + is_won, True, False, {}


def test_a_table_whose_probabilities_are_not_the_games_is_not_used():
    assert Transitions(Gamble()).optimum() == pytest.approx(1.9)
    with pytest.raises(McgError, match=r"probabilities in env\.P"):
        Transitions(Gamble(wins=0.8))


def test_stated_starts_that_are_not_the_games_are_sampled():
    assert Transitions(Gamble(starts=0.5)).optimum() == pytest.approx(5.9, abs=0.1)


@pytest.mark.parametrize(
    ("name", "options"),
    [("FrozenLake8x8-v1", {}), ("Taxi-v4", {"is_rainy": True}), ("CliffWalkingSlippery-v1", {})],
)
def test_true_probabilities_pass(name, options):
    assert Transitions(gym.make(name, **options))._starts[1] == np.inf


def test_a_narrow_miss_is_not_rounded_to_the_goal():
    report = Report(Goal(475.0, 22.0), Settings("soft-ppo"), 100, 474.98, (470, 480), False, 9, 1)
    assert "its return is 474.98, not 475." in report.warnings()[0]
