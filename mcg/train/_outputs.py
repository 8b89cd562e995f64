"""Where a run keeps its checkpoint. This needs no PyTorch, so that a command refuses at once."""

from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike


def checkpoint_path(output: PathLike) -> Path:
    """Return where the run that writes the agent `output` keeps its checkpoint."""
    output = Path(output).resolve()
    return output.with_name(f"{output.name}.checkpoint")


def check_no_checkpoint(output: PathLike) -> None:
    """Refuse to start afresh over the work of a run that was stopped."""
    if (checkpoint := checkpoint_path(output)).exists():
        raise McgError(f"{checkpoint} holds an earlier run; pass --resume or --overwrite")
