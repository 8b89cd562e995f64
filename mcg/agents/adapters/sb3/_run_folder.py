"""Finding a saved model, and the files around it: its settings and its statistics.

The settings are the YAML files of rl-baselines3-zoo, whose Python tags are never run.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from mcg._utils.errors import McgError
from mcg._utils.files import read_bytes, read_text, why_unreadable
from mcg.agents import Normaliser
from mcg.agents.adapters.sb3._model import (
    Evidence,
    MissingStatisticsError,
    TrainedModel,
    statistics_of,
)
from mcg.agents.adapters.sb3._pickles import DAMAGE_ERRORS, unpickle_as_data
from mcg.agents.wrappers import TrainingEnv, WrapperSpec, as_json, read_wrapper

WEIGHTS = "policy.pth"  # The member of a zip file that holds the policy's tensors.
_STATISTICS = "vecnormalize.pkl"  # The zoo's name for a saved `VecNormalize`.
_SAME_RUN = re.compile(r"best_model|rl_model_\d+_steps")  # What callbacks save during a run.
_NO_GAP = 1e-3  # Statistics that give a model's last observation this closely are its own.
_CONFIG = "config.yml"  # A run's hyperparameters and wrappers.
_ARGUMENTS = "args.yml"  # Its command line.
_MAX_SETTINGS_BYTES = 2**20
_MAX_STATISTICS_BYTES = 2**30
_NOTHING = ("", "null", "none", "~", "false", "no", "off")  # Values that leave a setting off.


def model_in(source: Path) -> Path:
    """Return the zip file, or the unpacked one, that `source` is or holds. It may lack its .zip."""
    if source.is_file():
        return source
    models = _zip_files(source) if source.is_dir() else []
    # A run's final model is named after its environment, and so is its folder of settings.
    final = [path for path in models if path.with_suffix("").is_dir()]
    best = [path for path in models if path.stem == "best_model"]
    for found in (final, best, models):
        if len(found) == 1:
            return found[0]
    if not models:
        unpacked = [*source.glob(WEIGHTS), *source.glob(f"*/{WEIGHTS}")]
        models = [path.parent for path in unpacked]
    if len(models) > 1:
        names = ", ".join(sorted(path.name for path in models))
        raise McgError(f"{source} holds several models ({names}); name one of them")
    if models or Path(f"{source}.zip").is_file():
        return models[0] if models else Path(f"{source}.zip")
    if source.is_dir():
        raise McgError(f"{source} holds no zip file; a zoo run is ENV.zip beside ENV/{_CONFIG}")
    return source


def _zip_files(folder: Path) -> list[Path]:
    named = (path for path in folder.iterdir() if path.suffix.lower() == ".zip")
    return [path for path in named if not path.name.startswith("._")]  # Not macOS's notes.


class RunFolder:
    """Where rl-baselines3-zoo, `CheckpointCallback` or a hub repository put a model's files.

    Attributes:
        own_statistics: The files of statistics that are this model's by their names.
        shared_statistics: Those that lie beside it, and may be another model's.
    """

    def __init__(self, model: Path) -> None:
        folder = model.parent
        stem = model.name if model.is_dir() else model.stem
        self._model, self._stem = model, stem
        self._own = folder / stem  # The folder of the model's settings.
        if _SAME_RUN.fullmatch(stem):
            configs = list(folder.glob(f"*/{_CONFIG}"))
            if len(configs) == 1:
                self._own = configs[0].parent
        own = [self._own / _STATISTICS]
        checkpoint = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", stem)
        if checkpoint != stem:
            own.insert(0, folder / f"{checkpoint}.pkl")
        self.own_statistics = [path for path in own if path.is_file()]
        shared = folder / _STATISTICS, folder / "vec_normalize.pkl"
        self.shared_statistics = [path for path in shared if path.is_file()]

    def complete(self, model: TrainedModel, evidence: Evidence) -> TrainedModel:
        """Add to a bare policy what it was trained inside."""
        # A config.yml beside the model could be anything's, unless the zoo's args.yml is too.
        folder = self._model.parent
        is_flat = not (self._own / _CONFIG).is_file() and (folder / _ARGUMENTS).is_file()
        settings = _ZooSettings(folder if is_flat else self._own)
        model = replace(settings.describe(model, self._stem), mean_return=evidence.mean_return)
        normalised = evidence.normalised if settings.normalises is None else settings.normalises
        if normalised is None and settings.config:
            normalised = False
        if self.own_statistics:
            return model.normalised(read_statistics(self.own_statistics[0]))
        if self.shared_statistics and normalised is not False:
            return self._with_shared_statistics(model, evidence, bool(normalised))
        advice = (
            f"`VecNormalize.save` writes them, and they are usually {self._own / _STATISTICS}, "
            "or vec_normalize.pkl beside the zip file"
        )
        if normalised:
            raise MissingStatisticsError(
                f"{self._model} was trained under VecNormalize, and its normalisation statistics "
                f"are missing; {advice}"
            )
        if normalised is None and evidence.is_suspect:
            cause = "may have been trained under VecNormalize, and no normalisation statistics"
            return replace(model, suspicion=f"{self._model} {cause} were found; {advice}")
        return model

    def _with_shared_statistics(
        self, model: TrainedModel, evidence: Evidence, is_normalised: bool
    ) -> TrainedModel:
        """Apply statistics that may be another model's if the evidence is for it, or else warn."""
        path = self.shared_statistics[0]
        statistics = read_statistics(path)
        if statistics is None:
            return model
        gaps = evidence.gaps(statistics)
        runs = {file.stem for file in _zip_files(path.parent) if not _SAME_RUN.fullmatch(file.stem)}
        if (gaps and gaps[0] < _NO_GAP) or (is_normalised and runs <= {self._stem}):
            return model.normalised(statistics)
        are_applied = is_normalised or not gaps or gaps[0] < gaps[1]
        guess = (
            f"{path} may be another model's, and was {'' if are_applied else 'not '}applied to "
            f"{model.name}; to settle it, move that model's statistics to NAME/{_STATISTICS} for "
            "NAME.zip"
        )
        model = replace(model, guesses=(*model.guesses, guess))
        return model.normalised(statistics if are_applied else None)


def read_statistics(path: Path) -> Normaliser | None:
    """Read the numbers in a pickled `VecNormalize`, unless it leaves observations alone."""
    content = read_bytes(path, _MAX_STATISTICS_BYTES)
    try:
        return statistics_of(unpickle_as_data(content))
    except DAMAGE_ERRORS as error:
        cause = why_unreadable(content, error)
        raise McgError(f"{path} is damaged, or not a saved VecNormalize: {cause}") from error


class _ZooSettings:
    """A run's settings, which are empty if `folder` has none."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.config, self._arguments = (_table(folder / name) for name in (_CONFIG, _ARGUMENTS))

    @property
    def normalises(self) -> bool | None:
        """Whether observations were normalised. None is unknown."""
        setting = self.config.get("normalize")
        if not setting:
            return None
        # It is true, a table, or a table's Python text.
        text = str(setting.get("norm_obs") if isinstance(setting, dict) else setting)
        return not re.search(r"^false$|norm_obs\W+false", text, re.IGNORECASE)

    def describe(self, model: TrainedModel, stem: str) -> TrainedModel:
        """Add a model's environment. Without settings, its file's `stem` may name the game."""
        config = self.config
        wrappers: list[WrapperSpec | str | None] = []
        options, other_options = self._options()
        name = self._arguments.get("env")
        if not isinstance(name, str):
            name = stem
        if "NoVel-v" in name:  # The zoo registers these games itself.
            name, wrappers = name.replace("NoVel", ""), [WrapperSpec("MaskVelocityWrapper")]
        for entry in [*_listed(config.get("env_wrapper")), *_listed(config.get("vec_env_wrapper"))]:
            path, given = entry, None
            if isinstance(entry, dict):  # A class's path, with its options.
                path, given = next(iter(entry.items()), ("", None))
            wrappers.append(read_wrapper(str(path), given))
            if str(path).endswith(".TimeLimit") and isinstance(given, dict):
                options |= given
        frames = str(config.get("frame_stack", 1))
        if not frames.isdecimal() or not int(frames):
            raise McgError(f"{self._folder / _CONFIG}: frame_stack must be a whole number above 0")
        if int(frames) > 1:
            wrappers.append(WrapperSpec("VecFrameStack", {"n_stack": int(frames)}))
        training_env = TrainingEnv((), name if re.fullmatch(r".+-v\d+", name) else None, options)
        model = replace(model, training_env=training_env, other_options=other_options)
        return replace(model.inside(wrappers), knows_wrappers=bool(config))

    def _options(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        """Return the environment's options, and the names of those that are not plain data.

        The command line's options replace those of the configuration, as they do in the zoo.
        """
        given = self._arguments.get("env_kwargs") or self.config.get("env_kwargs")
        given = given or _table(self._folder / "env_kwargs.yml", keeps_all=True)
        options, others = {}, []
        for key, value in given.items() if isinstance(given, dict) else [("env_kwargs", _Tagged())]:
            try:
                options[key] = as_json(value)
            except (TypeError, ValueError):
                others.append(str(key))
        options.pop("render_mode", None)
        return options, tuple(others)


class _Tagged:
    """Stands for a Python object in a YAML file."""


class _Loader(yaml.SafeLoader):
    pass


def _tagged(loader: _Loader, tag: str, node: Any) -> Any:
    if tag.endswith("python/tuple"):
        return loader.construct_sequence(node, deep=True)
    if tag.endswith("collections.OrderedDict"):  # Its constructor's argument is a list of pairs.
        return dict(*loader.construct_sequence(node, deep=True))
    return _Tagged()


_Loader.add_multi_constructor("", _tagged)


def _table(path: Path, keeps_all: bool = False) -> dict[Any, Any]:
    if not path.is_file():
        return {}
    text = read_text(path, limit=_MAX_SETTINGS_BYTES)
    try:
        table = yaml.load(text, _Loader) or {}
        return {
            key: value
            for key, value in table.items()
            if keeps_all or isinstance(value, dict | list) or str(value).lower() not in _NOTHING
        }
    except (yaml.YAMLError, *DAMAGE_ERRORS) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise McgError(f"{path}{place}: it is not the zoo's table of settings") from error


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []
