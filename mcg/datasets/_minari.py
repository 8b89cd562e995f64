"""A trajectory as a local Minari dataset, and back."""

import json
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, first_line, missing_extra
from mcg._utils.files import PathLike, atomic_folder
from mcg.datasets._episodes import (
    EpisodeData,
    replay,
    space_around,
    training_env_of,
    truncated_episodes,
)
from mcg.envs import bundled_games, find_game
from mcg.meme.trajectories import Recorder, Trajectory, from_row

# Our keys in a dataset's metadata.
_HEADER = "mcg_header"  # The trajectory's header, as JSON.
_FIELDS = "mcg_fields"  # How an observation is nested, with each dict's keys in their order.
_HAS_ENDINGS = "mcg_has_endings"  # Whether the episodes' endings come from playing them again.

# What Minari and HDF5 raise for data that they cannot write or read.
_MINARI_ERRORS = (ValueError, TypeError, LookupError, AssertionError, NotImplementedError, OSError)


def to_minari(
    trajectory: Trajectory | PathLike, dataset_id: str, game: PathLike | gym.Env | None = None
) -> Any:
    """Write a trajectory as a local Minari dataset, with nothing lost, and return the dataset.

    A trajectory lacks each episode's last observation, and whether it terminated. They come from
    playing the game again. Where that fails, a warning says so, and each episode repeats its last
    observation and counts as truncated.

    Args:
        trajectory: Or its file's path.
        dataset_id: Such as "mcg/cart/noon-v0". It must be new.
        game: In any form that `mcg.load` takes. A bundled game need not be named.
    """
    minari, path = _minari(), _path_of(dataset_id)
    if path.exists():
        raise McgError(f"the Minari dataset {dataset_id} already exists; choose another id")
    if not isinstance(trajectory, Trajectory):
        trajectory = Trajectory.load(trajectory)
    if game is None and trajectory.header["game"] in bundled_games():
        game = trajectory.header["game"]
    is_ready = game is None or isinstance(game, gym.Env)
    with nullcontext(game) if is_ready else _make(game, trajectory) as base:  # type: ignore[arg-type]
        episodes, env = replay(trajectory, base) if isinstance(base, gym.Env) else (None, None)
    if episodes is None:
        warnings.warn(
            "the episodes could not be played again, so each repeats its last observation and "
            "counts as truncated; for a trajectory from `send`, pass its game=",
            stacklevel=2,
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_folder(path) as temporary:
        try:
            _write(temporary / "data", dataset_id, trajectory, episodes, env if episodes else None)
            _check_same(_read(temporary / "data"), trajectory)
        except _MINARI_ERRORS as error:
            raise McgError(f"Minari cannot hold this trajectory: {first_line(error)}") from error
    namespace = dataset_id.rpartition("/")[0]
    if namespace and namespace not in minari.namespace.list_local_namespaces():
        minari.namespace.create_namespace(namespace)
    return minari.load_dataset(dataset_id)


def from_minari(dataset_id: str) -> Trajectory:
    """Read the trajectory in a local dataset from `to_minari`. Nothing is downloaded."""
    path = _path_of(dataset_id) / "data"
    if not path.is_dir():
        raise McgError(f"there is no local Minari dataset {dataset_id}")
    try:
        return _read(path)
    except _MINARI_ERRORS as error:
        raise McgError(f"cannot read the dataset {dataset_id}: {first_line(error)}") from error


def _make(game: PathLike, trajectory: Trajectory) -> gym.Env:
    """Make the game with the options that the sender's agent gave it."""
    spec = find_game(game)
    options = training_env_of(trajectory).options_for(spec.environment)
    return replace(spec, options=options | spec.options).make_env()


def _write(
    path: Path,
    dataset_id: str,
    trajectory: Trajectory,
    episodes: list[EpisodeData] | None,
    env: Any,
) -> None:
    minari, observations = _minari(), from_row(trajectory.observations)
    storage = minari.dataset.minari_storage.MinariStorage.new(
        path,
        env.observation_space if env else space_around(observations),
        env.action_space if env else space_around(trajectory.actions),
        env.spec if env else None,
        jpeg_encoding=False,  # One changed pixel would lose the message.
    )
    metadata = {
        "dataset_id": dataset_id,
        "minari_version": minari.__version__,
        "algorithm_name": "MEME",
        _HEADER: json.dumps(trajectory.header),
        # HDF5 sorts a dict's keys, and a policy may depend on their order.
        _FIELDS: json.dumps(_map_columns(lambda _: None, observations)),
        _HAS_ENDINGS: episodes is not None,
    }
    storage.update_metadata(metadata)
    for steps, rows, terminated in episodes or truncated_episodes(trajectory):
        is_last = steps == steps[-1]
        buffer = minari.data_collector.EpisodeBuffer(
            observations=_map_columns(_storable, from_row(rows)),
            actions=trajectory.actions[steps],
            rewards=trajectory.rewards[steps],
            terminations=is_last & terminated,
            truncations=is_last & (not terminated),
        )
        storage.update_episodes([buffer])


def _read(path: Path) -> Trajectory:
    minari = _minari()
    metadata = minari.dataset.minari_storage.MinariStorage.read_raw_metadata(path)
    # Without its spaces, Minari would import whatever environment the dataset names.
    if not {_HEADER, "observation_space", "action_space"} <= metadata.keys():
        raise McgError("it was not written by to_minari, so it has no header")
    recorder, rewards, starts = Recorder(), [], []
    fields = json.loads(metadata[_FIELDS])
    for episode in minari.MinariDataset(path).iterate_episodes():
        for step, action in enumerate(episode.actions):
            recorder.add_observation(_at_step(fields, episode.observations, step))
            recorder.add_action(action)
            rewards.append(episode.rewards[step])
            starts.append(step == 0)
    return recorder.finish(json.loads(metadata[_HEADER]), rewards, starts)


def _check_same(read: Trajectory, written: Trajectory) -> None:
    for name in ("observations", "actions", "rewards"):
        if not np.array_equal(getattr(read, name), getattr(written, name)):
            raise McgError(f"its {name} would come back changed")


def _map_columns(change: Any, columns: Any) -> Any:
    """Apply `change` to each array in nested dicts and tuples."""
    if isinstance(columns, dict):
        return {key: _map_columns(change, part) for key, part in columns.items()}
    if isinstance(columns, tuple):
        return tuple(_map_columns(change, part) for part in columns)
    return change(columns)


def _at_step(fields: Any, columns: Any, step: int) -> Any:
    """Return one step's observation, nested and ordered as `fields` is."""
    if isinstance(fields, dict):
        return {key: _at_step(part, columns[key], step) for key, part in fields.items()}
    if isinstance(fields, list):
        return tuple(_at_step(*pair, step) for pair in zip(fields, columns, strict=True))
    return columns[step]


def _storable(column: np.ndarray) -> Any:
    return list(map(from_row, column)) if column.dtype.kind == "U" else column


def _path_of(dataset_id: str) -> Path:
    minari = _minari()
    try:
        minari.dataset.minari_dataset.parse_dataset_id(dataset_id)
    except (ValueError, TypeError) as error:
        raise McgError(f'a dataset\'s id is like "mcg/cart/noon-v0", not {dataset_id!r}') from error
    return Path(minari.storage.get_dataset_path(dataset_id))


def _minari() -> Any:
    try:
        import h5py  # noqa: F401
        import minari
    except ImportError as error:
        raise missing_extra("Minari", "minari") from error
    return minari
