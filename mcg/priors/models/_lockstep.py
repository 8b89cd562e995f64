"""Batching the model calls of several loops, without rewriting the loops.

Each loop gets a thread, but only as a coroutine: one runs at a time, in a fixed order, until it
needs the model. Once all are waiting, a single pass over the weights answers them. So a loop must
hold no lock while it calls the model, and `cached_property` holds one in Python 3.11.
"""

import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

_Request = TypeVar("_Request")
_Value = TypeVar("_Value")


def batched(answer: Callable[[list[_Request]], list[_Value]], request: _Request) -> _Value:
    """Return `answer([request])[0]`. Under `in_lockstep`, the list holds other loops' too."""
    task = threading.current_thread()
    return task.pause(_Call(answer, request)) if isinstance(task, _Task) else answer([request])[0]


def in_lockstep(loops: Iterable[Generator[_Value, None, None]]) -> Generator[_Value, None, None]:
    """Yield whatever the loops yield. An error in one, or closing this, ends them all."""
    tasks = list(map(_Task, loops))
    try:
        answers: dict[_Task, Any] = dict.fromkeys(tasks)
        while answers:
            waiting: dict[Any, dict[_Task, Any]] = {}
            for task, answer in answers.items():
                event = task.resume(answer)
                while isinstance(event, _Result):
                    yield event.value
                    event = task.resume(None)
                if isinstance(event, _Call):
                    waiting.setdefault(event.answer, {})[task] = event.request
                elif event is not None:
                    raise event
            answers = {}
            for answer, requests in waiting.items():
                answers.update(zip(requests, answer(list(requests.values())), strict=True))
    finally:
        for task in tasks:
            task.stop()


class _Call(NamedTuple):
    """A loop waits for `answer` to be given its `request`."""

    answer: Callable[[list[Any]], list[Any]]
    request: Any


class _Result(NamedTuple):
    """A loop has yielded `value`."""

    value: Any


class _Stop(BaseException):
    """Unwinds a loop, past any `except Exception`."""


class _Task(threading.Thread):
    """Runs one loop, and only between a call of `resume` and the loop's next `pause`."""

    def __init__(self, loop: Generator[Any, None, None]) -> None:
        super().__init__(name="mcg-task", daemon=True)
        self._loop, self._variables = loop, copy_context()
        self._inbox: SimpleQueue[Any] = SimpleQueue()
        self._outbox: SimpleQueue[Any] = SimpleQueue()

    def resume(self, answer: Any) -> _Call | _Result | BaseException | None:
        """Let the loop run until it calls, yields, fails or ends."""
        if self.ident is None:
            self.start()
        else:
            self._inbox.put(answer)
        return self._outbox.get()

    def pause(self, event: _Call | _Result) -> Any:
        self._outbox.put(event)
        answer = self._inbox.get()
        if answer is _Stop:
            self._inbox.put(_Stop)  # In case the loop calls again as it unwinds.
            raise _Stop
        return answer

    def stop(self) -> None:
        self._inbox.put(_Stop)
        if self.is_alive():
            self.join()

    def run(self) -> None:
        try:
            self._variables.run(self._pass_on_results)
            self._outbox.put(None)
        except BaseException as error:
            self._outbox.put(error)

    def _pass_on_results(self) -> None:
        with closing(self._loop):
            for value in self._loop:
                self.pause(_Result(value))
