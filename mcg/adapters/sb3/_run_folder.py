"""The files around a saved model: a zoo run's settings, and normalisation statistics."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from mcg._errors import McgError, first_line
from mcg._files import read_bytes, read_text
from mcg.adapters.sb3._evidence import Evidence
from mcg.adapters.sb3._metadata import DAMAGE_ERRORS
from mcg.adapters.sb3._model import MissingStatisticsError, TrainedModel, statistics_of
from mcg.adapters.sb3._restricted_unpickler import unpickle_as_data
from mcg.agents import Normaliser

_CONFIG, _ARGUMENTS, _STATISTICS = "config.yml", "args.yml", "vecnormalize.pkl"
_MAX_YAML_BYTES, _MAX_STATISTICS_BYTES = 2**20, 2**30
_TIME_FEATURE = ".TimeFeatureWrapper"
_NOTHING = ("", "null", "none", "~", "false", "no", "off")


def model_in(source: Path) -> Path:
    """Return the zip file that `source` is, or that a run folder holds."""
    if not source.is_dir():
        return source
    models = [path for path in source.iterdir() if _is_named(path, ".zip")]
    # A run's final model is named after its environment, and so is its folder of settings.
    final = [path for path in models if path.with_suffix("").is_dir()]
    best = [path for path in models if path.stem == "best_model"]
    for found in (final, best, models):
        if len(found) == 1:
            return found[0]
    if models:
        names = ", ".join(sorted(path.name for path in models))
        raise McgError(f"{source} holds several models ({names}); name one of them")
    raise McgError(f"{source} holds no zip file; a zoo run is ENV.zip beside ENV/{_CONFIG}")


def _is_named(path: Path, suffix: str) -> bool:
    return path.suffix.lower() == suffix and not path.name.startswith("._")  # Not macOS's notes.


class RunFolder:
    """Where rl-baselines3-zoo, `CheckpointCallback` or a hub repository put a model's files."""

    def __init__(self, model: Path) -> None:
        self._model, folder = model, model.parent
        self._own = folder / model.stem
        if re.fullmatch(r"best_model|rl_model_\d+_steps", model.stem):
            found = list(folder.glob(f"*/{_CONFIG}"))
            self._own = found[0].parent if len(found) == 1 else self._own
        # A config.yml beside the model could be anything's, unless the zoo's args.yml is too.
        is_flat = not self._own.is_dir() and (folder / _ARGUMENTS).is_file()
        home = folder if is_flat else self._own
        self._config, self._arguments = (_settings(home / name) for name in (_CONFIG, _ARGUMENTS))

    def complete(self, trained: TrainedModel, evidence: Evidence) -> TrainedModel:
        """Add to a bare policy what it was trained inside."""
        config = self._config
        wrappers = [*_listed(config.get("env_wrapper")), *_listed(config.get("vec_env_wrapper"))]
        timers = [it for it in wrappers if isinstance(it, str) and it.endswith(_TIME_FEATURE)]
        others = (it if isinstance(it, str) else next(iter(it), "") for it in wrappers)
        frames = config.get("frame_stack", "1")
        if not (isinstance(frames, str) and frames.isdecimal() and int(frames)):
            raise McgError(f"{_CONFIG} of {self._model}: frame_stack must be a whole number")
        environment = self._arguments.get("env")
        if not isinstance(environment, str):
            environment = self._model.stem
        statistics, suspicion = self._statistics(evidence.normalised), None
        if evidence.is_suspect and not (statistics or config):
            suspicion = (
                f"{self._model} may have been trained under VecNormalize, and no normalisation "
                f"statistics were found; {self._advice()}"
            )
        return replace(
            trained,
            time_feature=bool(timers),
            frames=int(frames),
            environment=environment if re.fullmatch(r".+-v\d+", environment) else None,
            other_wrappers=tuple(str(name) for name in others if name not in timers),
            mean_return=evidence.mean_return,
            suspicion=suspicion,
        ).normalised(statistics)

    def _statistics(self, normalised: bool | None) -> Normaliser | None:
        model = self._model
        if setting := self._config.get("normalize"):  # True, a table, or a table's Python text.
            text = str(setting.get("norm_obs") if isinstance(setting, dict) else setting)
            normalised = not re.search(r"^false$|norm_obs\W+false", text, re.IGNORECASE)
        checkpoint = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", model.stem)
        places = [model.with_name(f"{checkpoint}.pkl")] if checkpoint != model.stem else []
        places.append(self._own / _STATISTICS)
        if normalised is not False:  # These two may belong to another model.
            places += [model.with_name(name) for name in (_STATISTICS, "vec_normalize.pkl")]
        if found := next((place for place in places if place.is_file()), None):
            return read_statistics(found)
        if normalised:
            raise MissingStatisticsError(
                f"{model} was trained under VecNormalize, and its normalisation statistics are "
                f"missing; {self._advice()}"
            )
        return None

    def _advice(self) -> str:
        return (
            f"`VecNormalize.save` writes them, and they are usually {self._own / _STATISTICS}, "
            "or vec_normalize.pkl beside the zip file"
        )


def read_statistics(path: Path) -> Normaliser | None:
    """Read the numbers in a pickled `VecNormalize`, unless it leaves observations alone."""
    content = read_bytes(path, _MAX_STATISTICS_BYTES)
    try:
        return statistics_of(unpickle_as_data(content))
    except DAMAGE_ERRORS as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        raise McgError(f"{path} is damaged, or not a saved VecNormalize: {cause}") from error


def _settings(path: Path) -> dict[Any, Any]:
    """Read a table whose values stay text. `BaseLoader` ignores the zoo's Python tags."""
    if not path.is_file():
        return {}
    text = read_text(path, limit=_MAX_YAML_BYTES)
    try:
        table = yaml.load(text, yaml.BaseLoader)
        # An OrderedDict is written as its constructor's one argument, a list of pairs.
        pairs = table[0] if isinstance(table, list) else table.items()
        return {
            key: it for key, it in pairs if not isinstance(it, str) or it.lower() not in _NOTHING
        }
    except (yaml.YAMLError, *DAMAGE_ERRORS) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise McgError(f"{path}{place}: it is not the zoo's table of settings") from error


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []
