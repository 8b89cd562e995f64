"""A watcher: an inverse dynamics model, from what is seen around a step to its uniform variate."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.folders import FolderKind
from mcg.watching._backend import Backend, Trained, kind_of
from mcg.watching.features import FeatureBackend
from mcg.watching.motion import MotionBackend
from mcg.watching.pixels import PixelBackend
from mcg.watching.playing import View

FOLDERS = FolderKind("watcher", format=2)
BACKENDS: dict[str, type[Backend]] = {
    "features": FeatureBackend,
    "motion": MotionBackend,
    "pixels": PixelBackend,
}
"""Each kind of watcher, by the name in its watcher.json."""


@dataclass(frozen=True, eq=False)
class Watcher:
    """Reads one view of one agent in one game, or one kind of robot.

    Get one from `train_watcher`, `train_watcher_from_recordings` or `Watcher.load`.

    Attributes:
        view: "states" or "video".
        bits: The readable bits a step, on noisy or compressed play that it was not trained on.
            They are a lower bound on the mutual information between a step's variates and footage.
    """

    view: View
    bits: float
    _config: dict[str, Any] = field(repr=False)
    _tensors: dict[str, np.ndarray] = field(repr=False)

    @classmethod
    def load(cls, folder: PathLike) -> "Watcher":
        """Read a watcher's folder."""
        return FOLDERS.read(folder, cls._checked)

    @classmethod
    def _checked(cls, config: dict[str, Any], tensors: dict[str, np.ndarray]) -> "Watcher":
        if config.pop("hash") != _hash(config, tensors):
            raise ValueError("its files are not as they were written")
        return cls(config.pop("view"), config.pop("bits"), config, tensors)

    def save(self, folder: PathLike) -> None:
        """Write the watcher's folder atomically."""
        # Format 1 names no kind, and older releases read it.
        version = 2 if "kind" in self._config else 1
        config = self._config | {"format": version, "view": self.view, "bits": self.bits}
        config["hash"] = _hash(config, self._tensors)
        lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in config.items())
        card = f"# A watcher of {self.view}\n\n{self.backend.card()}"
        FOLDERS.write(folder, f"{{\n{lines}\n}}", self._tensors, card)

    @property
    def fingerprint(self) -> str:
        """A hash of its description and its weights.

        :meta private:
        """
        return _hash(self._config | {"format": None}, self._tensors)

    @cached_property
    def backend(self) -> Backend:
        """What reads footage for it.

        :meta private:
        """
        kind = kind_of(self._config)
        if kind not in BACKENDS:
            raise McgError("the watcher is of a newer kind; upgrade markov-coding-games")
        return BACKENDS[kind](self._config | {"bits": self.bits}, self._tensors)


def watcher_of(view: View, trained: Trained) -> Watcher:
    """Make a watcher of what training returned."""
    return Watcher(view, round(max(trained.bits, 0.0), 4), trained.config, trained.tensors)


def _hash(config: dict[str, Any], tensors: dict[str, np.ndarray]) -> str:
    return fingerprint_of(config, *(tensors[name].tobytes() for name in sorted(tensors)))
