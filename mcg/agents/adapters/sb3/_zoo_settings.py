"""The YAML files that rl-baselines3-zoo writes beside a model. Their Python tags are never run."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from mcg._utils.errors import McgError
from mcg._utils.files import read_text
from mcg.agents.adapters.sb3._metadata import DAMAGE_ERRORS
from mcg.agents.adapters.sb3._model import TrainedModel
from mcg.agents.wrappers import TrainingEnv, WrapperSpec, as_json, read_wrapper

CONFIG = "config.yml"  # A run's hyperparameters and wrappers.
ARGUMENTS = "args.yml"  # Its command line.
_MAX_BYTES = 2**20  # A larger file is refused before it is read.
_NOTHING = ("", "null", "none", "~", "false", "no", "off")  # Values that leave a setting off.


class ZooSettings:
    """A run's settings, which are empty if `folder` has none."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.config, self._arguments = (_table(folder / name) for name in (CONFIG, ARGUMENTS))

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
        options, guesses = self._options(model.name)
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
            raise McgError(f"{self._folder / CONFIG}: frame_stack must be a whole number above 0")
        if int(frames) > 1:
            wrappers.append(WrapperSpec("VecFrameStack", {"n_stack": int(frames)}))
        training_env = TrainingEnv((), name if re.fullmatch(r".+-v\d+", name) else None, options)
        model = replace(model, training_env=training_env, guesses=(*model.guesses, *guesses))
        return replace(model.inside(wrappers), knows_wrappers=bool(config))

    def _options(self, name: str) -> tuple[dict[str, Any], list[str]]:
        """Return the environment's options, and a warning for each that had to be left out.

        The command line's options replace those of the configuration, as they do in the zoo.
        """
        given = self._arguments.get("env_kwargs") or self.config.get("env_kwargs")
        given = given or _table(self._folder / "env_kwargs.yml", keeps_all=True)
        options, guesses = {}, []
        for key, value in given.items() if isinstance(given, dict) else [("env_kwargs", _Tagged())]:
            try:
                options[key] = as_json(value)
            except (TypeError, ValueError):
                guesses.append(
                    f"{name} was trained with {key}, which is not plain data and was left out; "
                    "give it to the environment yourself"
                )
        options.pop("render_mode", None)
        return options, guesses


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
    text = read_text(path, limit=_MAX_BYTES)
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
