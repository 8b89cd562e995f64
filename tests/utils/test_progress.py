import io
import shutil
import sys
import threading

import pytest

from mcg._utils import progress as _progress
from mcg._utils.files import data_folder
from mcg.priors.models import _checkpoint
from mcg.stego import hide


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.ticked = threading.Event()

    def flush(self):
        if self.getvalue().count("Loading the prior") > 1:
            self.ticked.set()


@pytest.mark.parametrize("progress", [True, False])
def test_a_slow_load_shows_a_clock_if_progress_is_wanted(progress, tmp_path, monkeypatch):
    screen, read = Screen(), _checkpoint.read_folder
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(_progress, "_TICK_SECONDS", 0.001)

    def slow_read(*arguments):
        assert not progress or screen.ticked.wait(60)
        return read(*arguments)

    monkeypatch.setattr(_checkpoint, "read_folder", slow_read)
    model = shutil.copytree(data_folder("priors") / "english", tmp_path / "model")
    hide("Hi", model=model, progress=progress)
    assert screen.ticked.is_set() if progress else not screen.getvalue()
