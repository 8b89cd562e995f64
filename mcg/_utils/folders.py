"""A network on disk: a JSON description, its tensors and a card. Nothing is pickled."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import (
    PathLike,
    atomic_folder,
    check_writable,
    note_inputs,
    read_bytes,
    read_text,
)

Tensors = dict[str, np.ndarray]
_Noun = Literal["agent", "watcher"]
_Built = TypeVar("_Built")

_WEIGHTS = "weights.safetensors"
_CARD = "README.md"  # The model card, for people to read.
_MAX_DESCRIPTION_BYTES = 2**20  # A larger JSON file is refused before it is read.
_MAX_WEIGHT_BYTES = 2**30  # So are larger weights.


@dataclass(frozen=True)
class FolderKind:
    """The folders of one `noun`, such as "agent", up to the `format` that this version reads."""

    noun: _Noun
    format: int

    @property
    def description(self) -> str:
        """The name of the JSON file."""
        return f"{self.noun}.json"

    def check_output(self, folder: PathLike, overwrite: bool | None) -> None:
        """Refuse a folder before the work. Another kind's is never replaced."""
        for noun in get_args(_Noun):
            if noun != self.noun and Path(folder, f"{noun}.json").exists():
                raise McgError(
                    f"cannot write {folder}: the {noun} there would lose its weights; "
                    f"give the {self.noun} a folder of its own"
                )
        check_writable(folder, folder=True, overwrite=overwrite)

    def write(self, folder: PathLike, description: str, tensors: Tensors, card: str) -> None:
        """Write a folder atomically. Beside a README that is not ours, the card is `NOUN.md`."""
        self.check_output(folder, overwrite=None)
        present = {path.name for path in Path(folder).glob("*")}
        card_name = f"{self.noun}.md"
        if card_name not in present and (_CARD not in present or self.description in present):
            card_name = _CARD
        with atomic_folder(folder) as temporary:
            (temporary / self.description).write_text(description + "\n", "utf-8")
            (temporary / _WEIGHTS).write_bytes(safetensors.numpy.save(tensors))
            (temporary / card_name).write_text(card, "utf-8")

    def read(self, folder: PathLike, build: Callable[[dict[str, Any], Tensors], _Built]) -> _Built:
        """Return what `build` makes of a folder. A built-in error in it counts as damage."""
        folder, noun = Path(folder), self.noun
        if not (folder / self.description).is_file():
            whose = f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}'s"
            raise McgError(f"{folder} is not {whose} folder, as it has no {self.description}")
        note_inputs(folder / _CARD, folder / f"{noun}.md")
        text = read_text(folder / self.description, limit=_MAX_DESCRIPTION_BYTES)
        weights = read_bytes(folder / _WEIGHTS, _MAX_WEIGHT_BYTES)
        try:
            description = json.loads(text)
            if not description["format"] > self.format:
                return build(description, safetensors.numpy.load(weights))
        except KeyError as error:
            raise McgError(f"the {noun} in {folder} is damaged: {error} is missing") from error
        except (ValueError, TypeError, OverflowError, RecursionError, SafetensorError) as error:
            raise McgError(f"the {noun} in {folder} is damaged: {first_line(error)}") from error
        raise McgError(
            f"the {noun} in {folder} has format {description['format']}, and this version reads "
            f"format {self.format}; upgrade markov-coding-games"
        )
