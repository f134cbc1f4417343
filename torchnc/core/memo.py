"""Results that are worked out once."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Found = TypeVar("Found")


class Memo(dict[Hashable, Any]):
    def once(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """`find()`, kept under `key` for every later call."""
        if key not in self:
            self[key] = find()
        return self[key]
