"""A watcher: a small network from what is seen around a step to that step's number."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcg._files import PathLike
from mcg._folders import FolderKind
from mcg.portable import Floats, fingerprint_of
from mcg.spaces import Column
from mcg.watching._playing import View
from mcg.watching._windows import Windows, biases_of
from mcg.watching.footage import Screen
from mcg.watching.spinal import FRAME_SKIPS, Reading

FOLDERS = FolderKind("watcher", format=1)
_BATCH = 1024


@dataclass(frozen=True, eq=False)
class Watcher:
    """Reads one view of one agent in one game. Get one from `train_watcher` or `Watcher.load`.

    Attributes:
        view: "states" or "video".
        bits: The readable bits a step, measured on fresh play that is noisy or compressed.
    """

    view: View
    bits: float
    _about: dict[str, Any] = field(repr=False)
    _tensors: dict[str, np.ndarray] = field(repr=False)

    @classmethod
    def load(cls, folder: PathLike) -> "Watcher":
        """Read a watcher's folder."""
        return FOLDERS.read(folder, cls._checked)

    @classmethod
    def _checked(cls, about: dict[str, Any], tensors: dict[str, np.ndarray]) -> "Watcher":
        if about.pop("hash") != _hash(about, tensors):
            raise ValueError("its files are not as they were written")
        return cls(about.pop("view"), about.pop("bits"), about, tensors)

    def save(self, folder: PathLike) -> None:
        """Write the watcher's folder atomically."""
        about = self._about | {"format": FOLDERS.format, "view": self.view, "bits": self.bits}
        about["hash"] = _hash(about, self._tensors)
        lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in about.items())
        card = (
            f"# A watcher of {self.view}\n\n"
            f"It reads broadcasts that the agent {self.agent['name']} plays in "
            f"`{self.game['environment']}`.\n"
            f"It was trained on {about['training']['steps']:,} simulated steps, and reads "
            f"{self.bits:.2f} bits a step\nof fresh play that is "
            f"{'compressed' if self.view == 'video' else 'noisy'} as in training.\n"
        )
        FOLDERS.write(folder, f"{{\n{lines}\n}}", self._tensors, card)

    @property
    def game(self) -> dict[str, Any]:
        """The `environment` that it was trained in, and its `options`.

        :meta private:
        """
        return self._about["game"]

    @property
    def agent(self) -> dict[str, Any]:
        """The `name` and `fingerprint` of its agent, and the `dimensions` of an action.

        :meta private:
        """
        return self._about["agent"]

    @property
    def tracker(self) -> str | None:
        """The name of the function that turned its frames into numbers.

        :meta private:
        """
        return self._about["tracker"]

    @property
    def screen(self) -> Screen | None:
        """The size and rate of the frames that its tracker takes.

        :meta private:
        """
        return Screen(**self._about["screen"]) if self._about["screen"] else None

    @property
    def columns(self) -> list[Column]:
        """For each number of a step, None, or a discrete one's first value and count.

        :meta private:
        """
        return self._about["columns"]

    def biases(self, rows: Floats) -> Floats:
        """Return each column's steady error, or 0. `rows` has shape (steps, columns).

        :meta private:
        """
        return biases_of(rows, self.columns, self._tensors["scales"])

    def predict(self, rows: Floats) -> Reading:
        """Say what consecutive steps show. `rows` has shape (steps, columns), with NaN if unseen.

        :meta private:
        """
        windows = Windows(rows, self.columns, self._tensors["scales"])
        batches = np.split(np.arange(len(rows)), range(_BATCH, len(rows), _BATCH))
        logits = np.vstack([self._forward(windows.at(batch)) for batch in batches])
        numbers, skips = np.split(logits, [-FRAME_SKIPS], axis=1)
        masses = _softmax(numbers.reshape(len(rows), self.agent["dimensions"], -1))
        return Reading(masses * masses.shape[2], _softmax(skips.astype(np.float64)))

    def _forward(self, values: np.ndarray) -> np.ndarray:
        # Nothing rests on the last bit here, so BLAS and NumPy's tanh will do.
        for layer in range(len(self._tensors) // 2):
            if layer:
                values = values * (1 + np.tanh(values / 2)) / 2  # SiLU.
            values = values @ self._tensors[f"{layer}.weight"].T + self._tensors[f"{layer}.bias"]
        return values


def _softmax(logits: np.ndarray) -> np.ndarray:
    masses = np.exp((logits - logits.max(axis=-1, keepdims=True)).clip(-40))
    return masses / masses.sum(axis=-1, keepdims=True)


def _hash(about: dict[str, Any], tensors: dict[str, np.ndarray]) -> str:
    return fingerprint_of(about, *(tensors[name].tobytes() for name in sorted(tensors)))
