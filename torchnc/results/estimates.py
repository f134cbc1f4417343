"""Estimates with their joint covariance, and their table of intervals and bands."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri, stdtrit

from torchnc.core.validation import Share, checked
from torchnc.inference.intervals import IntervalRule, largest_deviations
from torchnc.outcomes.quantity import MEAN, Quantity

COLUMNS = ("dose", "estimate", "std_error", "lower", "upper", "band_lower", "band_upper", "supported")
RISK_FLAG = "valid_risk"
TIME = "time"


def monotone(values: np.ndarray, points: pd.DataFrame, trend: int) -> np.ndarray:
    """The nearest values that never fall over time if `trend` is 1, and never rise if it is −1."""
    fitted = values.copy()
    lines = points.groupby([name for name in points if name != TIME], sort=False).indices
    for places in lines.values():
        places = places[np.argsort(points[TIME].to_numpy()[places], kind="stable")]
        if len(known := places[np.isfinite(values[places])]):
            fitted[known] = isotonic_regression(values[known], increasing=trend > 0).x
    return fitted


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The figures of a `Curve`, which are all that a table or a plot needs."""

    points: pd.DataFrame
    """One row for each estimate: a column for each modifier that varies, then `dose`."""
    estimate: np.ndarray
    covariance: np.ndarray
    """All NaN if the curve was asked for without intervals."""
    supported: np.ndarray
    nearby_rows: np.ndarray
    """The subgroup's rows near each dose."""
    nearby_events: np.ndarray | None
    """For a 0/1 outcome, those of them with the outcome 1."""
    outcome: str
    treatment: str
    label: str = ""
    """Whom the curve is for, in words."""
    scale: str = "level"
    """level, difference, ratio, odds_ratio or attributable."""
    reference: Any = None
    """The dose that a difference or ratio is taken against."""
    reference_subgroup: Any = None
    """The subgroup that `differences` compared the others with."""
    axis: str = "dose"
    """The column of `points` that the curve runs along."""
    distribution: pd.Series | None = None
    """The sample's rows by value along that axis."""
    confidence: float = 0.95
    notes: tuple[str, ...] = ()
    imputations: int = 1
    between: np.ndarray | None = None
    """For a pooled curve, the part of the covariance that is due to the missing values."""
    quantity: Quantity = MEAN
    """What the outcome's kind says of a level."""
    rule: IntervalRule = field(default_factory=IntervalRule)
    """How a standard error becomes an interval."""
    freedom: np.ndarray | None = None
    """With clusters, Student's degrees of freedom for each estimate and for its contrast with a dose, (points, 2)."""
    residual_freedom: float = np.inf
    """The rows less the degrees of freedom that the fit spent. A pooled curve's own depend on it."""
    measure: str = ""
    """What a level is, in words, where the outcome's name does not say: a rate, or the risk by some time."""
    trend: int = 0
    """For curves over time: 1 if their levels cannot fall, and −1 if they cannot rise."""
    unclear: np.ndarray | None = None
    """Marks the contrasts that have no limits, because their divisor is not clearly above 0."""
    event_counts: np.ndarray | None = None
    """The events among `nearby_rows`, whether the estimates are risks, rates or mean times."""

    def __len__(self) -> int:
        return len(self.estimate)

    def __repr__(self) -> str:
        against = (
            ""
            if self.reference is None
            else f", {self.scale.replace('_', ' ')} against dose {self.reference}"
        )
        if self.reference_subgroup is not None and self.reference is not None:
            against = f", {self.between_subgroups} of each subgroup's{against[1:]}"
        elif self.reference_subgroup is not None:
            against = f", as a {self.scale.replace('_', ' ')}".replace(" a odds", " an odds")
        measure = f", {self.measure}" if self.measure else ""
        title = f"{self.outcome} by {self.treatment}{measure}: {self.label}{against}"
        return "\n".join([title, self.to_frame().to_string(index=False, max_rows=60), *self.notes])

    @property
    def between_subgroups(self) -> str:
        """How `differences` sets one subgroup against another."""
        return "ratio" if self.scale in ("ratio", "odds_ratio") else "difference"

    @property
    def doses(self) -> np.ndarray:
        return self.points["dose"].to_numpy()

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.clip(np.diag(self.covariance), 0, None))

    @property
    def is_risk(self) -> bool:
        """Whether the outcome is 0/1, so that levels are risks."""
        return self.quantity.proportion

    @cached_property
    def _deviations(self) -> np.ndarray:
        return largest_deviations(self.covariance)

    def to_frame(self, confidence: float | None = None) -> pd.DataFrame:
        """The estimates as a table. An interval holds at its own row, and the band at all rows at once.

        Parameters
        ----------
        confidence : float, optional
            By default, 0.95.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> list(study.dose_response([0, 1]).to_frame())
        ['dose', 'estimate', 'std_error', 'lower', 'upper', 'band_lower', 'band_upper', 'supported']
        """
        confidence = checked(Share, self.confidence if confidence is None else confidence, "confidence")
        pointwise = ndtri((1 + confidence) / 2)
        joint = max(pointwise, float(np.quantile(self._deviations, confidence)))
        near, far = (
            self.rule.limits(self.estimate, self.std_error, self._multiple(z)) for z in (pointwise, joint)
        )
        limits = [*near, *far]
        if self.trend and self.scale == "level":
            limits = [monotone(limit, self.points, self.trend) for limit in limits]
        if self.unclear is not None:
            limits = [np.where(self.unclear, np.nan, limit) for limit in limits]
        columns = (self.estimate, self.std_error, *limits, self.supported)
        frame = self.points.assign(**dict(zip(COLUMNS[1:], columns, strict=True)))
        if self.quantity.proportion and self.scale == "level":
            frame[RISK_FLAG] = (self.estimate >= -1e-12) & (self.estimate <= 1 + 1e-12)
        return frame

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """Student's, for each estimate: from its effective clusters and, if it is pooled, as Barnard and Rubin's."""
        complete = np.full(len(self), np.inf) if self.freedom is None else self.freedom[:, 0]
        if self.between is None:
            return complete
        complete = np.minimum(complete, self.residual_freedom)
        share = np.diag(self.between) / np.clip(np.diag(self.covariance), 1e-300, None)
        share = np.clip(share, 1e-4, 1 - 1e-4)
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        return 1 / (share**2 / (self.imputations - 1) + 1 / observed)

    def _multiple(self, normal: float) -> np.ndarray:
        """Student's multiple with the same tail as the normal one."""
        freedom = self.degrees_of_freedom
        return np.where(np.isinf(freedom), normal, stdtrit(np.minimum(freedom, 1e12), ndtr(normal)))
