"""The one rule by which features get room: the most relevant first, until the room is full.

Ties keep the table's own order of columns, which is that of their names, so the listing never matters.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchnc.core.columns import WEIGHT

Candidate = TypeVar("Candidate")


def relevance(features: Tensor, targets: Tensor, sample: Tensor) -> np.ndarray:
    """Each feature's largest mean product with a target. For standardised values that is a correlation."""
    shares = sample[:, WEIGHT] / sample[:, WEIGHT].sum()
    return ((features.T * shares) @ targets).abs().amax(1).cpu().numpy()


def best_places(scores: ArrayLike, room: float, costs: ArrayLike = 1, tiers: ArrayLike = 0) -> np.ndarray:
    """The places of the candidates whose `costs` fit the `room`, by rising tier and then by falling score."""
    # Single precision makes equal scores tie, whatever their rounding.
    rounded = np.asarray(scores, np.float32)
    order = np.lexsort((-rounded, np.broadcast_to(tiers, rounded.shape)))
    spent = np.broadcast_to(costs, rounded.shape)[order].cumsum()
    return order[spent <= room]


def best(
    candidates: Sequence[Candidate],
    scores: ArrayLike,
    room: float,
    costs: ArrayLike = 1,
    tiers: ArrayLike = 0,
) -> list[Candidate]:
    """The candidates at `best_places`."""
    return [candidates[place] for place in best_places(scores, room, costs, tiers)]
