"""Trajectories as local Minari datasets, for offline reinforcement learning, and back."""

import json
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, first_line, missing_extra
from mcg._utils.files import PathLike, atomic_folder
from mcg.agents.spaces import layout_of
from mcg.agents.wrappers import OBSERVATION, TrainingEnv, likely_wrappers
from mcg.envs import bundled_games, find_game, rollout
from mcg.meme import Recorder, Trajectory, from_row

__all__ = ["from_minari", "to_minari"]

# Our keys in a dataset's metadata.
_HEADER = "mcg_header"  # The trajectory's header, as JSON.
_FIELDS = "mcg_fields"  # How an observation is nested, with each dict's keys in their order.
_HAS_ENDINGS = "mcg_has_endings"  # Unless it is true, an older dataset's endings were made up.
# As JSON, the episodes that the game did not end, which Minari wants to be truncated. It is null
# or missing if that is unknown.
_CUT_SHORT = "mcg_cut_short"

# What Minari and HDF5 raise for data that they cannot write or read.
_MINARI_ERRORS = (ValueError, TypeError, LookupError, AssertionError, NotImplementedError, OSError)


class _Episode(NamedTuple):
    """One episode of a trajectory, with its ending."""

    steps: np.ndarray  # The indices of its rows in the trajectory. Shape (steps,).
    observations: np.ndarray  # With the one after the last action. Shape (steps + 1, ...).
    terminated: bool
    truncated: bool | None  # None is unknown.


def to_minari(
    trajectory: Trajectory | PathLike, dataset_id: str, game: PathLike | gym.Env | None = None
) -> Any:
    """Write a trajectory as a local Minari dataset, with nothing lost, and return the dataset.

    Only what happened is stored. Where a trajectory does not record its episodes' endings and last
    observations, they come from playing the game again. What is still unknown is refused, and so
    are unknown rewards or actions. An episode that was cut short counts as truncated.

    Args:
        trajectory: Or its file's path.
        dataset_id: Such as "mcg/cart/noon-v0". It must be new.
        game: In any form that `mcg.load` takes. It gives the dataset its spaces and its spec. A
            bundled game need not be named.
    """
    minari, path = _minari(), _path_of(dataset_id)
    if path.exists():
        raise McgError(f"the Minari dataset {dataset_id} already exists; choose another id")
    if not isinstance(trajectory, Trajectory):
        trajectory = Trajectory.load(trajectory)
    if trajectory.actions is None:
        raise McgError("the trajectory holds only states, and a dataset needs its actions")
    if not trajectory.header.get("has_rewards", True):
        raise McgError("the trajectory has no rewards; pass rewards= to the sender's trajectory()")
    episodes, env = _episodes_and_game(trajectory, game)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_folder(path) as temporary:
        try:
            _write(temporary / "data", dataset_id, trajectory, episodes, env)
            _check_same(_read(temporary / "data"), trajectory)
        except _MINARI_ERRORS as error:
            raise McgError(f"Minari cannot hold this trajectory: {first_line(error)}") from error
    namespace = dataset_id.rpartition("/")[0]
    if namespace and namespace not in minari.namespace.list_local_namespaces():
        minari.namespace.create_namespace(namespace)
    return minari.load_dataset(dataset_id)


def from_minari(dataset_id: str) -> Trajectory:
    """Read the trajectory in a local dataset from `to_minari`. Nothing is downloaded.

    It has the episodes' endings and last observations, as far as the dataset's are known.
    """
    path = _path_of(dataset_id) / "data"
    if not path.is_dir():
        raise McgError(f"there is no local Minari dataset {dataset_id}")
    try:
        return _read(path)
    except _MINARI_ERRORS as error:
        raise McgError(f"cannot read the dataset {dataset_id}: {first_line(error)}") from error


def _episodes_and_game(
    trajectory: Trajectory, game: PathLike | gym.Env | None
) -> tuple[list[_Episode], gym.Env | None]:
    """Return the episodes, and the game inside the agent's wrappers if it is known."""
    recorded, is_named = _recorded_episodes(trajectory), game is not None
    cause = "its game is not bundled"
    if game is None and trajectory.header["game"] in bundled_games():
        game = trajectory.header["game"]
    if game is not None:
        cause = "the game plays differently now"
        with nullcontext(game) if isinstance(game, gym.Env) else _make(game, trajectory) as base:
            for env in _wrapped_games(trajectory, base):
                if replayed := _replayed_episodes(trajectory, env):
                    return recorded or replayed, env
            if recorded and is_named:  # A user's own loop has seeds of its own.
                for env in _wrapped_games(trajectory, base):
                    if _holds(env, recorded, trajectory.actions):
                        return recorded, env
                raise McgError("the game's spaces do not hold the trajectory; leave out game=")
    if recorded is None:
        raise McgError(
            f"the trajectory does not record how its episodes ended, and {cause}; pass the game "
            "that it was sent in as game=, or in your own loop give next_observation= to the "
            "sender's observe() and terminated= to its trajectory()"
        )
    return recorded, None


def _recorded_episodes(trajectory: Trajectory) -> list[_Episode] | None:
    """Return the episodes as the trajectory records them, or None if it lacks their endings."""
    terminated, truncated = trajectory.terminated, trajectory.truncated
    finals = trajectory.final_observations
    if terminated is None or finals is None:
        return None
    ends = terminated if truncated is None else terminated | truncated
    if (early := ends[:-1] & ~trajectory.episode_starts[1:].astype(bool)).any():
        raise McgError(f"step {early.argmax()} ends an episode, but the next does not start one")
    return [
        _Episode(
            steps,
            np.concatenate([trajectory.observations[steps], finals[index : index + 1]]),
            bool(terminated[steps[-1]]),
            None if truncated is None else bool(truncated[steps[-1]]),
        )
        for index, steps in enumerate(_split(trajectory))
    ]


def _replayed_episodes(trajectory: Trajectory, env: gym.Env[Any, Any]) -> list[_Episode] | None:
    """Play the actions again from the header's seed. Return None if that gives other play."""
    episodes: list[_Episode] = []
    recorder = Recorder(env.observation_space)
    rows, actions = trajectory.observations, trajectory.actions
    assert actions is not None

    def act(observation: Any, episode_start: bool) -> Any:
        recorder.add_observation(observation)
        if not np.array_equal(recorder.last_row(), rows[index]):
            raise McgError("the game plays differently")
        return actions[index]

    played = rollout(env, act, trajectory.header["seed"])
    for steps in _split(trajectory):
        try:
            for index in steps:  # noqa: B007 (`act` reads it)
                last = next(played)
        except (McgError, TypeError):  # Another environment's observations may have other fields.
            return None
        recorder.add_observation(last.next_observation)
        whole = np.append(rows[steps], [recorder.last_row()], axis=0)
        episodes.append(_Episode(steps, whole, bool(last.terminated), bool(last.truncated)))
    return episodes


def _split(trajectory: Trajectory) -> list[np.ndarray]:
    """Return the indices of each episode's rows."""
    return np.split(np.arange(len(trajectory)), np.flatnonzero(trajectory.episode_starts[1:]) + 1)


def _make(game: PathLike, trajectory: Trajectory) -> gym.Env:
    """Make the game with the options that the sender's agent gave it."""
    spec = find_game(game)
    options = _training_env_of(trajectory).options_for(spec.environment)
    return replace(spec, options=options | spec.options).make_env()


def _wrapped_games(trajectory: Trajectory, game: gym.Env) -> Iterator[gym.Env]:
    """Yield the game in the header's wrappers, and then in the usual ones, for an older header."""
    stated, rows = _training_env_of(trajectory), from_row(trajectory.observations)
    layout = None
    with suppress(McgError):  # Text has none.
        layout = layout_of(_space_around(rows[OBSERVATION] if stated.is_masked else rows))
    with suppress(McgError):
        for wrappers in chain([stated], likely_wrappers(game, layout) if layout else ()):
            yield wrappers.wrap(game, layout)


def _training_env_of(trajectory: Trajectory) -> TrainingEnv:
    """Return the wrappers and options that the sender's agent gave its game."""
    try:
        return TrainingEnv.from_json(trajectory.header["agent"].get("environment", {}))
    except (TypeError, ValueError, AttributeError):  # Playing again then fails.
        return TrainingEnv()


def _holds(env: gym.Env, episodes: list[_Episode], actions: Any) -> bool:
    """Say whether a game's spaces contain every observation and action."""
    observations = (from_row(row) for episode in episodes for row in episode.observations)
    return all(map(env.observation_space.contains, observations)) and all(
        map(env.action_space.contains, actions)
    )


def _write(
    path: Path,
    dataset_id: str,
    trajectory: Trajectory,
    episodes: list[_Episode],
    env: Any,
) -> None:
    minari, actions = _minari(), trajectory.actions
    assert actions is not None
    observations = from_row(np.concatenate([episode.observations for episode in episodes]))
    cut_short = [index for index, it in enumerate(episodes) if not (it.terminated or it.truncated)]
    storage = minari.dataset.minari_storage.MinariStorage.new(
        path,
        env.observation_space if env else _space_around(observations),
        env.action_space if env else _space_around(actions),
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
        _HAS_ENDINGS: True,
        _CUT_SHORT: json.dumps(None if episodes[0].truncated is None else cut_short),
    }
    storage.update_metadata(metadata)
    for steps, rows, terminated, truncated in episodes:
        is_last = steps == steps[-1]
        buffer = minari.data_collector.EpisodeBuffer(
            observations=_map_columns(_storable, from_row(rows)),
            actions=actions[steps],
            rewards=trajectory.rewards[steps],
            terminations=is_last & terminated,
            truncations=is_last & (truncated or not terminated),
        )
        storage.update_episodes([buffer])


def _read(path: Path) -> Trajectory:
    minari = _minari()
    metadata = minari.dataset.minari_storage.MinariStorage.read_raw_metadata(path)
    # Without its spaces, Minari would import whatever environment the dataset names.
    if not {_HEADER, "observation_space", "action_space"} <= metadata.keys():
        raise McgError("it was not written by to_minari, so it has no header")
    recorder, rewards, starts, terminated, truncated = Recorder(), [], [], [], []
    fields, has_endings = json.loads(metadata[_FIELDS]), metadata.get(_HAS_ENDINGS)
    cut_short = json.loads(metadata.get(_CUT_SHORT, "null"))
    not_ended = set(cut_short or ())
    for index, episode in enumerate(minari.MinariDataset(path).iterate_episodes()):
        for step, action in enumerate(episode.actions):
            recorder.add_observation(_at_step(fields, episode.observations, step))
            recorder.add_action(action)
            rewards.append(episode.rewards[step])
            starts.append(step == 0)
            terminated.append(episode.terminations[step])
            truncated.append(episode.truncations[step] and index not in not_ended)
        if has_endings:
            recorder.add_outcome(_at_step(fields, episode.observations, len(episode.actions)))
    return recorder.finish(
        json.loads(metadata[_HEADER]),
        rewards,
        starts,
        terminated=np.array(terminated, bool) if has_endings else None,
        truncated=None if cut_short is None else np.array(truncated, bool),
    )


def _check_same(read: Trajectory, written: Trajectory) -> None:
    for name in ("observations", "actions", "rewards", "final_observations"):
        rows = getattr(written, name)
        if rows is not None and not np.array_equal(getattr(read, name), rows):
            raise McgError(f"its {name} would come back changed")


def _space_around(columns: Any) -> gym.Space[Any]:
    """Return a space that holds any value of the types in nested arrays of shape (steps, ...)."""
    if isinstance(columns, dict):
        return gym.spaces.Dict([(key, _space_around(part)) for key, part in columns.items()])
    if isinstance(columns, tuple):
        return gym.spaces.Tuple(map(_space_around, columns))
    if columns.dtype.kind == "U":
        characters = frozenset("".join(columns))
        return gym.spaces.Text(columns.itemsize // 4, min_length=0, charset=characters)
    low, high = (0.0, 1.0) if columns.dtype.kind == "b" else (-np.inf, np.inf)
    if columns.dtype.kind in "iu":
        low, high = np.iinfo(columns.dtype).min, np.iinfo(columns.dtype).max
    return gym.spaces.Box(low, high, columns.shape[1:], columns.dtype)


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
