"""A user's function as an agent."""

import gymnasium as gym
import numpy as np
import pytest

from mcg import McgError, load_agent

SNAP = 0.016  # Snapping moves two logits at most 1/64 apart.


def test_function_agent_hides_rounding_and_keeps_zeros():
    exact, rounded = (load_agent(lambda _, e=e: [0.7 + e, 0, 0.3 - e]) for e in (0, 1e-12))
    assert exact.probabilities(None).tolist() == rounded.probabilities(None).tolist()
    np.testing.assert_allclose(exact.probabilities(None), [0.7, 0, 0.3], rtol=SNAP)
    with pytest.raises(McgError, match=r"Discrete\(3\).*Discrete\(2\)"):
        exact.check_fits(gym.make("CartPole-v1"))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [([np.nan, 1], "NaN"), ([2, -1], "negative"), ([1, 1], "sum"), (1, "shape"), ("a", "numbers")],
)
def test_function_agent_refuses_what_is_not_a_distribution(answer, cause):
    with pytest.raises(McgError, match=cause):
        load_agent(lambda _: answer).probabilities(None)


def test_a_fit_check_neither_seeds_nor_steps_the_environment():
    checked, untouched = gym.make("CartPole-v1"), gym.make("CartPole-v1")
    for env in (checked, untouched):
        env.reset(seed=5)
        env.observation_space.seed(5)
    load_agent(lambda _: [0.5, 0.5]).check_fits(checked)
    for use in (
        lambda e: e.step(0)[0],
        lambda e: e.reset()[0],
        lambda e: e.observation_space.sample(),
    ):
        assert use(checked).tolist() == use(untouched).tolist()


def test_a_function_need_not_answer_where_play_never_goes():
    load_agent({0: [0.25] * 4}.__getitem__).check_fits(gym.make("FrozenLake-v1"))
