"""Restoring the process-wide state that training has to change."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

# Two runs at once would draw from the same generators, and no seed would repeat either.
_ONE_RUN = threading.RLock()


@contextmanager
def preserved_global_state() -> Iterator[None]:
    """Restore the generators of `random`, NumPy and PyTorch, and PyTorch's number of threads."""
    with _ONE_RUN, torch.random.fork_rng():
        python, numpy, threads = random.getstate(), np.random.get_state(), torch.get_num_threads()
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
            torch.set_num_threads(threads)
