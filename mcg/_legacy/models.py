"""The normalisation statistics that a release may have given a saved Stable-Baselines3 model."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mcg._utils.errors import McgError
from mcg.agents.adapters.sb3._model import TrainedModel
from mcg.agents.adapters.sb3._run_folder import RunFolder, model_in, read_statistics
from mcg.agents.adapters.sb3._zip_file import read_bare


def model_readings(source: Path, *, trusted: bool = False) -> Iterator[TrainedModel]:
    """Yield a saved model as it is read now, and then with each other choice of statistics.

    Earlier releases chose otherwise, sometimes wrongly, and their trajectories must decode.
    """
    path = model_in(source)
    bare, evidence = read_bare(path, trusted)
    folder = RunFolder(path)
    fault = None
    try:
        yield folder.complete(bare, evidence)
    except McgError as error:
        fault = error
    yield bare
    for file in folder.own_statistics + folder.shared_statistics:
        with suppress(McgError):
            yield bare.normalised(read_statistics(file))
    if fault:
        raise fault
