"""Progress bars, shown only on a terminal and only for steps that take a while."""

import os
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str, total: int | None = None, unit: str = "block") -> Iterable[T]:
    """`items`, with a bar on standard error. Under torchrun only the first process draws it."""
    if not label or os.environ.get("RANK", "0") != "0":
        return items
    return tqdm(items, desc=label, total=total, unit=unit, leave=False, delay=0.1, disable=None)
