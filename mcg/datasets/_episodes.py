"""What a dataset holds beyond a trajectory: its spaces, and how each episode ended."""

from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.spaces import layout_of
from mcg.agents.wrappers import OBSERVATION, TrainingEnv, likely_wrappers
from mcg.envs import rollout
from mcg.meme.trajectories import Recorder, Trajectory, from_row


class EpisodeData(NamedTuple):
    """One episode of a trajectory, with its ending."""

    steps: np.ndarray  # The indices of its rows in the trajectory. Shape (steps,).
    observations: np.ndarray  # With the one after the last action. Shape (steps + 1, ...).
    terminated: bool


def training_env_of(trajectory: Trajectory) -> TrainingEnv:
    """Return the wrappers and options that the sender's agent gave its game."""
    try:
        return TrainingEnv.from_json(trajectory.header["agent"].get("environment", {}))
    except (TypeError, ValueError, AttributeError):  # Playing again then fails, with a warning.
        return TrainingEnv()


def replay(trajectory: Trajectory, game: gym.Env[Any, Any]) -> tuple[list[EpisodeData] | None, Any]:
    """Play a trajectory again. Return its episodes and the wrapped game, or None if that fails.

    An older header does not name the agent's wrappers, so the usual ones are tried after it.
    """
    with suppress(McgError):
        stated = training_env_of(trajectory)
        rows = from_row(trajectory.observations)
        layout = None
        with suppress(McgError):  # Text has none.
            layout = layout_of(space_around(rows[OBSERVATION] if stated.is_masked else rows))
        inferred = likely_wrappers(game, layout) if layout else ()
        for wrappers in chain([stated], inferred):
            env = wrappers.wrap(game, layout)
            episodes = _replayed_episodes(trajectory, env)
            if episodes:
                return episodes, env
    return None, None


def _replayed_episodes(trajectory: Trajectory, env: gym.Env[Any, Any]) -> list[EpisodeData] | None:
    """Play the actions again from the header's seed. Return None if that gives other play."""
    episodes: list[EpisodeData] = []
    recorder, rows = Recorder(env.observation_space), trajectory.observations

    def act(observation: Any, episode_start: bool) -> Any:
        recorder.add_observation(observation)
        if not np.array_equal(recorder.last_row(), rows[index]):
            raise McgError("the game plays differently")
        return trajectory.actions[index]

    played = rollout(env, act, trajectory.header["seed"])
    for steps in _split(trajectory):
        try:
            for index in steps:  # noqa: B007 (`act` reads it)
                last = next(played)
        except (McgError, TypeError):  # Another environment's observations may have other fields.
            return None
        recorder.add_observation(last.next_observation)
        whole = np.append(rows[steps], [recorder.last_row()], axis=0)
        episodes.append(EpisodeData(steps, whole, last.terminated))
    return episodes


def truncated_episodes(trajectory: Trajectory) -> list[EpisodeData]:
    """Count each episode as truncated, and repeat its last observation."""
    rows = trajectory.observations
    return [EpisodeData(steps, rows[[*steps, steps[-1]]], False) for steps in _split(trajectory)]


def space_around(columns: Any) -> gym.Space[Any]:
    """Return a space that holds any value of the types in nested arrays of shape (steps, ...)."""
    if isinstance(columns, dict):
        return gym.spaces.Dict([(key, space_around(part)) for key, part in columns.items()])
    if isinstance(columns, tuple):
        return gym.spaces.Tuple(map(space_around, columns))
    if columns.dtype.kind == "U":
        characters = frozenset("".join(columns))
        return gym.spaces.Text(columns.itemsize // 4, min_length=0, charset=characters)
    low, high = (0.0, 1.0) if columns.dtype.kind == "b" else (-np.inf, np.inf)
    if columns.dtype.kind in "iu":
        low, high = np.iinfo(columns.dtype).min, np.iinfo(columns.dtype).max
    return gym.spaces.Box(low, high, columns.shape[1:], columns.dtype)


def _split(trajectory: Trajectory) -> list[np.ndarray]:
    """Return the indices of each episode's rows."""
    return np.split(np.arange(len(trajectory)), np.flatnonzero(trajectory.episode_starts[1:]) + 1)
