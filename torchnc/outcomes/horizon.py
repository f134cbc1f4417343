"""What is asked of a time to an event."""

import math
from dataclasses import dataclass

from torchnc.core.columns import Label
from torchnc.outcomes.censoring import Censoring
from torchnc.outcomes.entry import Entrants


@dataclass(frozen=True, eq=False)
class Horizon:
    """The risk by each of some times, or the mean time free of events."""

    censoring: Censoring | Entrants
    times: tuple[float, ...]
    """In the outcome's units."""
    cause: Label | None = None
    """None for any."""
    restricted: bool = False
    chosen: bool = True
    """False for the time at which `fit` runs its checks, before the user has named one."""


@dataclass(frozen=True)
class Moment:
    """The events that an estimate counts: those by a time, and of one cause or of any."""

    time: float = math.inf
    cause: Label | None = None
