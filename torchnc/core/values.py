"""Plain Python values from the arrays, tensors and collections that users pass."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch


def is_list(values: Any) -> bool:
    return (
        isinstance(values, Iterable)
        and not isinstance(values, str | bytes)
        and getattr(values, "ndim", 1) > 0
    )


def listed(values: Any) -> list[Any]:
    """A list from one value or from any collection of them. A float32 becomes the decimal that it prints as."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().numpy()
    if isinstance(values, set | frozenset):
        values = sorted(values, key=lambda value: (isinstance(value, str), value))
    items = (
        list(values.to_numpy() if hasattr(values, "to_numpy") else values) if is_list(values) else [values]
    )
    return [scalar(item) for item in items]


def scalar(item: Any) -> Any:
    """The number in a NumPy scalar or a tensor with no dimensions. Anything else is left as it is."""
    if not isinstance(item, np.generic | np.ndarray | torch.Tensor) or item.ndim:
        return item
    if isinstance(item, np.datetime64 | np.timedelta64):  # Their own `item` may be a count of nanoseconds.
        return pd.Timestamp(item) if isinstance(item, np.datetime64) else pd.Timedelta(item)
    return float(str(item)) if isinstance(item, np.float32) else item.item()


def significant(value: float, digits: int) -> str:
    """A number to so many digits, or with all of its whole part if that is longer."""
    return format(value, ",.0f" if 10**digits - 0.5 <= abs(value) < 1e15 else f",.{digits}g")


def p_words(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def spelt(value: object) -> str:
    """A dose or a level, with 1.0 as 1."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def is_word(level: object) -> bool:
    """Whether a level names its rows without its column's help, as "Smoker" does and "yes" or "1-5" does not."""
    answer = str(level).strip().casefold() in ("yes", "no", "true", "false")
    return isinstance(level, str) and sum(map(str.isalpha, level)) > 1 and not answer
