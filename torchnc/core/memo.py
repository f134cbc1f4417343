"""Results that are worked out once."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Found = TypeVar("Found")


class Memo(dict[Hashable, Any]):
    def once(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """`find()`, kept under `key` for every later call."""
        if key not in self:
            self[key] = find()
        return self[key]


_current: ContextVar[Memo] = ContextVar("memo")


@contextmanager
def remembering() -> Iterator[None]:
    """Keep what `remembered` finds until the block ends, and no longer, since it may hold a study's rows."""
    token = _current.set(Memo())
    try:
        yield
    finally:
        _current.reset(token)


def remembered(key: Hashable, find: Callable[[], Found]) -> Found:
    """`find()`, worked out once in a `remembering` block, and each time outside one."""
    return _current.get(Memo()).once(key, find)
