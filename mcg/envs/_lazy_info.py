"""An `info` dict with a value that is costly to compute, and that few callers read."""

from collections.abc import Callable, Iterator
from typing import Any


class LazyInfo(dict[str, Any]):
    """A dict in which one value may be deferred.

    Its constructor is `dict`'s, since Gymnasium's array wrappers rebuild an `info` from its type.
    """

    _key: str | None = None
    _compute: Callable[[], Any]

    def defer(self, key: str, compute: Callable[[], Any]) -> None:
        """Give `key` the value `compute()`, which is called when that value is first read."""
        self._key, self._compute = key, compute
        self[key] = compute

    def _resolve(self) -> None:
        if self._key is not None and super().get(self._key) is self._compute:
            self[self._key] = self._compute()

    def __getitem__(self, key: str) -> Any:
        if key == self._key:
            self._resolve()
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[str]:
        """With this defined, `dict(self)`, `**self`, `copy` and `|` go through `__getitem__`."""
        return super().__iter__()

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _after_resolving(name: str) -> Callable[..., Any]:
    def method(self: LazyInfo, *arguments: Any) -> Any:
        self._resolve()
        return getattr(dict, name)(self, *arguments)

    return method


for _name in ("items", "values", "pop", "popitem", "setdefault", "__eq__", "__ne__", "__repr__"):
    setattr(LazyInfo, _name, _after_resolving(_name))
