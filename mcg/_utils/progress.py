"""A running clock for work that has no steps to count, or whose steps are far apart."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

_DELAY_SECONDS = 2.0  # Work that ends sooner shows no clock.
_TICK_SECONDS = 1.0  # The time between two redrawings.
_wanted = ContextVar("progress", default=False)
_silenced = ContextVar("silenced", default=False)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Say whether `activity` is shown, for all that this thread does meanwhile."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def silenced(silent: bool) -> Iterator[None]:
    """Say whether the user has asked for no progress at all, not even that of a download."""
    token = _silenced.set(silent)
    try:
        with showing_progress(_wanted.get() and not silent):
            yield
    finally:
        _silenced.reset(token)


def is_silenced() -> bool:
    """Return what `silenced` was last told."""
    return _silenced.get()


def activity(label: str) -> AbstractContextManager[None]:
    """Show the label and a clock on standard error, once the work has taken a while."""
    return _in_background(partial(_show_late, label)) if _wanted.get() else nullcontext()


def ticking(bar: Any) -> AbstractContextManager[None]:
    """Keep a tqdm bar's clock running between its updates."""
    return nullcontext() if bar.disable else _in_background(partial(_tick, bar))


@contextmanager
def _in_background(show: Callable[[threading.Event], None]) -> Iterator[None]:
    finished = threading.Event()
    clock = threading.Thread(target=show, args=[finished], name="mcg-clock", daemon=True)
    clock.start()
    try:
        yield
    finally:
        finished.set()
        clock.join()


def _show_late(label: str, finished: threading.Event) -> None:
    from tqdm import tqdm

    if not finished.wait(_DELAY_SECONDS):
        with tqdm(desc=label, bar_format="{desc} [{elapsed}]", leave=False) as bar:
            _tick(bar, finished)


def _tick(bar: Any, finished: threading.Event) -> None:
    while not finished.wait(_TICK_SECONDS):
        bar.refresh()
