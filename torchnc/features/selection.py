"""The one rule by which features get room: the most relevant first, until the room is full.

Ties keep the table's own order of columns, which is that of their names, so the listing never matters.
"""

import numpy as np
from numpy.typing import ArrayLike


def best_places(scores: ArrayLike, room: float, costs: ArrayLike = 1) -> np.ndarray:
    """The places of the candidates whose `costs` fit the `room`, by falling score."""
    # Single precision makes equal scores tie, whatever their rounding.
    rounded = np.asarray(scores, np.float32)
    order = np.argsort(-rounded, kind="stable")
    spent = np.broadcast_to(costs, rounded.shape)[order].cumsum()
    return order[spent <= room]
