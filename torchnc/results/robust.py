"""A confidence set for one contrast, which need not be an interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchnc.core.values import significant


@dataclass(frozen=True, repr=False)
class RobustContrast:
    """The differences between two doses that the data allow, however weak the proxies are.

    `value in contrast` says whether a value is one of them.

    Attributes
    ----------
    estimate : float
        The study's own estimate of the difference.
    intervals : tuple of (lower, upper)
        The set's pieces, in order. With weak proxies they may be two, or have no end. There are none if the data
        reject the model at every value.
    lower, upper : float
        The least and the greatest value in the set. They may be infinite, and are NaN if it is empty.
    approximate : bool
        Whether the model has nonlinear terms, which were held as fitted, or Z has more levels than were used.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> found = torchnc.fit(sample.data, **sample.roles, model="linear").robust_contrast(1, reference=0)
    >>> found.lower < found.estimate < found.upper, 0 in found
    (True, False)
    """

    dose: Any
    reference: Any
    estimate: float
    intervals: tuple[tuple[float, float], ...]
    confidence: float
    approximate: bool
    notes: tuple[str, ...] = ()

    @property
    def lower(self) -> float:
        return self.intervals[0][0] if self.intervals else math.nan

    @property
    def upper(self) -> float:
        return self.intervals[-1][1] if self.intervals else math.nan

    @property
    def words(self) -> str:
        """The set, as in "up to -3, or from 2"."""
        return self.worded(lambda value: significant(value, 4))

    def worded(self, number: Callable[[float], str]) -> str:
        def piece(low: float, high: float) -> str:
            if math.isinf(low):
                return "any value" if math.isinf(high) else f"up to {number(high)}"
            return f"from {number(low)} upwards" if math.isinf(high) else f"{number(low)} to {number(high)}"

        return ", or ".join(piece(*ends) for ends in self.intervals) or "no value"

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        kind = f"{100 * self.confidence:g}% set that allows for weak proxies"
        if self.approximate:
            kind = f"approximate {kind}"
        headline = f"{self.dose} against {self.reference}: {significant(self.estimate, 4)}. The {kind}: {self.words}."
        return " ".join([headline, *self.notes])
