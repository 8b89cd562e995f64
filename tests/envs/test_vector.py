"""The vector entry point, against Gymnasium's own sync mode."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

import mcg
from mcg.envs._lazy_info import LazyInfo
from mcg.priors import LanguageModel
from mcg.priors.models import _compiled

GAMES = 5
SHORT = {"message_length": 2, "episode_steps": 14}  # Random play then guesses right now and then.


def pair(name="CodeCart", mode=AutoresetMode.NEXT_STEP, **options):
    name, autoreset = f"mcg/{name}-v0", {"autoreset_mode": mode}
    sync = gym.make_vec(name, GAMES, "sync", vector_kwargs=autoreset, **options)
    return sync, gym.make_vec(name, GAMES, **autoreset, **options)


def plain(value):
    """Turn every kind of dict into the built-in one, and open arrays of objects."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    is_nested = isinstance(value, tuple | list) or getattr(value, "dtype", None) == np.dtype(object)
    return list(map(plain, value)) if is_nested else value


def play(envs, steps=32, **reset):
    """The results are read only at the end, so a guess is worked out after later episodes."""
    envs.action_space.seed(0)
    results = [envs.reset(**reset)]
    for _ in range(steps):
        results.append(envs.step(envs.action_space.sample()))
        ended = results[-1][2] | results[-1][3]
        if envs.metadata["autoreset_mode"] == AutoresetMode.DISABLED and ended.any():
            results.append(envs.reset(options={"reset_mask": ended}))
    return plain(results)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"mode": mode, **SHORT} for mode in AutoresetMode),
        *({"coupler": name, **SHORT} for name in ("interval", "midpoint", "fimec")),
        {"noise": 0.1, **SHORT},
        {"max_episode_steps": 5, "message_length": 3},
        {"distance": lambda message, guess: np.abs(message - guess).sum(), **SHORT},
        {"prior": LanguageModel(prompt="It was", top_k=None, temperature=0.7, length=2)},
        {"agent": lambda state: [0.3, 0.7] if state[2] > 0 else [0.6, 0.4], **SHORT},
        {"receiver": lambda states, actions: actions[:2], **SHORT},
        {"prior": "bytes", **SHORT},
        {"name": "CodeGrid"},
    ],
)
def test_every_result_is_the_sync_modes(options):
    sync, ours = pair(**options)
    assert ours.spec.kwargs["vectorization_mode"] == "vector_entry_point"
    assert data_equivalence(play(sync, seed=3), play(ours, seed=3), exact=True)


def test_seeds_and_messages_may_be_set_again_at_any_time():
    sync, ours = pair(**SHORT)
    for reset in [{"seed": [9, 8, 7, 6, 5]}, {}, {"options": {"message": [5, 6]}}, {"seed": 0}]:
        assert data_equivalence(play(sync, 16, **reset), play(ours, 16, **reset), exact=True)


@pytest.mark.parametrize("coupler", ["arimec", "midpoint"])
def test_memes_own_senders_are_understood(coupler):
    envs = gym.make_vec("mcg/CodeCart-v0", 3, coupler=coupler, episode_steps=90, priority=7.0)
    observations, _ = envs.reset(seed=0)
    messages, senders = observations["message"], envs.call("sender")
    for _ in range(90):
        actions = [
            each.act(state) for each, state in zip(senders, observations["state"], strict=True)
        ]
        observations, rewards, *_, infos = envs.step(actions)
    assert rewards.tolist() == [8, 8, 8]
    assert infos["correct"].all()
    assert (infos["guess"] == messages).all()


def test_the_prior_is_asked_in_batches_and_survives_a_small_cache(monkeypatch):
    sync, ours = pair()
    expected, sizes, run = play(sync, 60, seed=1), [], _compiled.CompiledLM._run
    monkeypatch.setattr(_compiled, "_SHARED_BYTES", 0)
    monkeypatch.setattr(
        _compiled.CompiledLM, "_run", lambda lm, texts: sizes.append(len(texts)) or run(lm, texts)
    )
    assert data_equivalence(expected, play(ours, 60, seed=1), exact=True)
    assert sizes[1:8].count(GAMES) >= 5


def test_an_agent_that_changes_later_does_not_change_a_guess():
    masses = [0.5, 0.5]
    sync, ours = pair(agent=lambda _: masses, episode_steps=8)
    infos = []
    for envs in (sync, ours):
        envs.reset(seed=0)
        infos.append([envs.step(np.full(GAMES, step % 2))[4] for step in range(8)][-1])
    masses[:] = 0.9, 0.1
    assert (infos[0]["guess"] == infos[1]["guess"]).all()


def test_a_stack_of_gymnasiums_wrappers_accepts_it():
    def wrapped(envs):
        envs = wrappers.NormalizeObservation(wrappers.FlattenObservation(envs))
        return wrappers.DictInfoToList(wrappers.RecordEpisodeStatistics(envs))

    results = [play(wrapped(envs), 16, seed=0) for envs in pair(**SHORT)]
    for info in (info for result in results for step in result for info in step[-1]):
        info.get("episode", {}).pop("t", None)  # Seconds.
    assert data_equivalence(*results, exact=True)


def test_a_copy_and_a_game_stepped_by_itself_play_on():
    mcg.register("ShortCart-v0", "CodeCart", message_length=2, episode_steps=1)
    envs = gym.make_vec("ShortCart-v0", 2)
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    assert (twin.step([1, 1])[4]["guess"][0] == envs.envs[0].step(1)[4]["guess"]).all()
    del gym.registry["ShortCart-v0"]


@pytest.mark.parametrize(
    "read",
    [
        dict,
        copy.copy,
        lambda info: info.copy(),
        lambda info: {**info},
        lambda info: type(info)(info),
        lambda info: type(info)(**info),
        lambda info: {} | info,
        lambda info: info | {},
        lambda info: dict(info.items()),
        lambda info: dict(zip(info, info.values(), strict=True)),
        lambda info: pickle.loads(pickle.dumps(info)),
        lambda info: eval(repr(info)),
        lambda info: {"a": 1, "b": info.get("b")},
        lambda info: {"a": 1, "b": info.pop("b")},
    ],
)
def test_a_lazy_value_is_computed_once_however_it_is_read(read):
    calls = []
    info = LazyInfo(a=1)
    info.defer("b", lambda: calls.append(1) or 2)
    assert (info["a"], list(info), calls) == (1, ["a", "b"], [])
    assert read(info) == {"a": 1, "b": 2}
    info.get("b")
    assert calls == [1]
