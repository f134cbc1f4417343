"""Progress bars, shown only on a terminal and only for steps that take a while."""

import os
from collections.abc import Iterable
from typing import TypeVar

from tqdm.std import TqdmDefaultWriteLock, tqdm  # type: ignore[attr-defined]

T = TypeVar("T")


class _Bar(tqdm):
    """tqdm's own leaves a thread running, and its lock fixes the start method of `multiprocessing`."""

    monitor_interval = 0
    _lock = TqdmDefaultWriteLock.th_lock


def progress(items: Iterable[T], label: str, total: int | None = None, unit: str = "block") -> Iterable[T]:
    """`items`, with a bar on standard error. Under torchrun only the first process draws it."""
    if not label or os.environ.get("RANK", "0") != "0":
        return items
    return _Bar(items, desc=label, total=total, unit=unit, leave=False, delay=0.1, disable=None)


def expect(bar: Iterable[T], total: int) -> None:
    """Revise how many items there will be, so that the bar estimates the time that is left."""
    if isinstance(bar, _Bar):
        bar.total = total
