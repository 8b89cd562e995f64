"""Games that share passes over a large prior are the games that are played alone."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv

from mcg.envs import _coding
from mcg.eval import stego_trials, sweep
from mcg.priors import LanguageModel
from mcg.priors.models import _compiled

SMALL = {"agents": ["CodeCart"], "tokens": [3, 9], "games": 3}


class GloballyRandomCart(CartPoleEnv):
    def reset(self, *, seed=None, options=None):
        np.random.seed(seed or 0)
        return super().reset(seed=seed)

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, np.random.random(), *rest


@pytest.mark.parametrize(("cart", "texts"), [(CartPoleEnv, 3), (GloballyRandomCart, 1)])
def test_rows_do_not_change(cart, texts, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Short-v0", cart, max_episode_steps=30)
    monkeypatch.setitem(gym.registry, "Short-v0", spec)
    options = SMALL | {"couplers": ["arimec", "arimec-exact", "interval"]}
    expected = sweep("Short-v0", **options)
    sizes, run = [], _compiled.CompiledLM._run
    monkeypatch.setattr(_compiled, "_LARGE", 0)
    monkeypatch.setattr(
        _compiled.CompiledLM, "_run", lambda lm, texts: sizes.append(len(texts)) or run(lm, texts)
    )
    assert sweep("Short-v0", **options) == expected
    assert max(sizes) == texts
    if texts > 1:
        assert sweep("Short-v0", jobs=2, **options) == expected


def test_steganography_trials_share_passes_and_do_not_change(monkeypatch):
    prior, cover = LanguageModel(length=4), LanguageModel(prompt="Good evening.", length=5)
    expected = stego_trials(prior, cover, samples=5)
    sizes, run = [], _compiled.CompiledLM._run
    monkeypatch.setattr(_compiled, "_LARGE", 0)
    monkeypatch.setattr(
        _compiled.CompiledLM, "_run", lambda lm, texts: sizes.append(len(texts)) or run(lm, texts)
    )
    assert stego_trials(prior, cover, samples=5) == expected
    assert max(sizes) == 5


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_receiver_that_stops_when_it_is_certain_guesses_the_same(noise, monkeypatch):
    couplers = ["arimec"] if noise else ["arimec", "interval", "midpoint"]
    options = {"tokens": [3, 150], "games": 2, "couplers": couplers, "noise": [noise]}
    expected = sweep("CodeCart", **options)
    monkeypatch.setattr(_coding, "_STEPS_PER_LOOK", 10**6)
    assert sweep("CodeCart", **options) == expected
