"""A curve's estimates, their joint covariance, and the contrasts that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from torchnc.core.errors import DataError, require_choice, suggestion
from torchnc.study.bands import largest_deviations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ("dose", "estimate", "std_error", "lower", "upper", "band_lower", "band_upper", "supported")
RISK_FLAG = "valid_risk"


@dataclass(frozen=True)
class Heterogeneity:
    """A joint test that every subgroup has the same curve of effects."""

    statistic: float
    """The largest difference from the first subgroup, in standard errors."""
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """Estimates at a grid of doses, perhaps for several subgroups. It holds nothing about single rows."""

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
    """level, difference or ratio."""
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

    def __len__(self) -> int:
        return len(self.estimate)

    def __repr__(self) -> str:
        against = "" if self.reference is None else f", {self.scale} against dose {self.reference}"
        title = f"{self.outcome} by {self.treatment}: {self.label}{against}"
        return "\n".join([title, self.to_frame().to_string(index=False, max_rows=60), *self.notes])

    @property
    def doses(self) -> np.ndarray:
        return self.points["dose"].to_numpy()

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.clip(np.diag(self.covariance), 0, None))

    @property
    def is_risk(self) -> bool:
        """Whether the outcome is 0/1, so that levels are risks."""
        return self.nearby_events is not None

    @cached_property
    def _deviations(self) -> np.ndarray:
        return largest_deviations(self.covariance)

    def to_frame(self, confidence: float | None = None) -> pd.DataFrame:
        """Each estimate ± its multiple of the standard error. The band holds at all rows at once."""
        confidence = self.confidence if confidence is None else confidence
        if not isinstance(confidence, float) or not 0 < confidence < 1:
            raise DataError(f"confidence is {confidence!r}. Give a share between 0 and 1, such as 0.95.")
        pointwise = ndtri((1 + confidence) / 2)
        joint = max(pointwise, float(np.quantile(self._deviations, confidence)))
        error = self.std_error
        near, far = (self._multiple(z) * error for z in (pointwise, joint))
        values = (self.estimate, error, self.estimate - near, self.estimate + near)
        columns = (*values, self.estimate - far, self.estimate + far, self.supported)
        frame = self.points.assign(**dict(zip(COLUMNS[1:], columns, strict=True)))
        if self.is_risk and self.scale == "level":
            frame[RISK_FLAG] = (self.estimate >= 0) & (self.estimate <= 1)
        return frame

    def _multiple(self, normal: float) -> np.ndarray | float:
        """The normal multiple, or for a pooled curve Student's with Rubin's degrees of freedom."""
        if self.between is None:
            return normal
        share = np.diag(self.between) / np.clip(np.diag(self.covariance), 1e-300, None)
        return stdtrit((self.imputations - 1) / np.clip(share, 1e-4, None) ** 2, ndtr(normal))

    def versus(self, reference: Any, scale: str = "difference") -> "Curve":
        """The differences from, or ratios to, the estimate at one of the curve's doses, in each subgroup."""
        if self.scale == "ratio" or (self.scale, scale) == ("difference", "ratio"):
            raise DataError(f"This curve holds {self.scale}s already. Call versus on the curve of levels.")
        return replace(self._contrast({"dose": reference}, scale), scale=scale, reference=reference)

    @property
    def modifiers(self) -> list[str]:
        """The columns that tell the subgroups apart."""
        return list(self.points.columns[:-1])

    @property
    def subgroups(self) -> list[Any]:
        """Each subgroup's level, or its tuple of levels if there are several modifiers."""
        keys = self.points[self.modifiers].drop_duplicates().itertuples(index=False, name=None)
        return [key[0] if len(key) == 1 else key for key in keys] if self.modifiers else []

    def __getitem__(self, subgroup: Any) -> "Curve":
        """One subgroup's curve."""
        levels = self._levels(subgroup)
        part = self.take(np.flatnonzero(self._matches(levels)))
        label = ", ".join(f"{name} = {level}" for name, level in levels.items())
        return replace(part, points=part.points[["dose"]], axis="dose", label=label)

    def differences(self, reference: Any = None, scale: str = "difference") -> "Curve":
        """The other subgroups' curves less, or over, that of `reference` (the first by default).

        Call it after `versus` to compare effects rather than mean outcomes.
        """
        if len(self.subgroups) < 2:
            raise DataError("This curve has no subgroups to compare. Ask dose_response for by=.")
        reference = self.subgroups[0] if reference is None else reference
        levels = self._levels(reference)
        others = self._contrast(levels, scale).take(np.flatnonzero(~self._matches(levels)))
        label = f"{self.label}, against {reference}"
        return replace(others, label=label, scale=scale, reference_subgroup=reference)

    def heterogeneity(self) -> Heterogeneity:
        """Test whether the treatment's effect differs between subgroups, at any dose.

        A curve of levels is first turned into differences from its first dose, unless it has only that.
        """
        several = self.scale == "level" and self.points["dose"].nunique() > 1
        gaps = (self.versus(self.doses[0]) if several else self).differences()
        error = gaps.std_error
        if np.isnan(error).any():
            raise DataError("This curve has no intervals. Ask for it with intervals=True.")
        varying = error > 1e-9 * self.std_error.max()
        if not varying.any():
            return Heterogeneity(0.0, 1.0)
        statistic = float(np.abs(gaps.estimate[varying] / error[varying]).max())
        draws = gaps.take(np.flatnonzero(varying))._deviations
        # Beyond the reach of the draws, the union bound is the sharper of the two.
        simulated = (1 + np.count_nonzero(draws >= statistic)) / (1 + len(draws))
        return Heterogeneity(statistic, float(min(simulated, 2 * varying.sum() * ndtr(-statistic))))

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curve with its band, the distribution of doses, and the unsupported doses marked."""
        from torchnc.output.plots import plot_curve

        return plot_curve(self, ax, **style)

    def take(self, places: np.ndarray) -> "Curve":
        """The curve at some of its rows."""
        return replace(
            self,
            points=self.points.iloc[places].reset_index(drop=True),
            estimate=self.estimate[places],
            covariance=self.covariance[np.ix_(places, places)],
            between=None if self.between is None else self.between[np.ix_(places, places)],
            supported=self.supported[places],
            nearby_rows=self.nearby_rows[places],
            nearby_events=None if self.nearby_events is None else self.nearby_events[places],
        )

    def _levels(self, subgroup: Any) -> dict[str, Any]:
        levels = subgroup if isinstance(subgroup, tuple) else (subgroup,)
        if len(levels) != len(self.modifiers):
            raise DataError(f"The curve has no subgroup {subgroup!r}. {suggestion(subgroup, self.subgroups)}")
        return dict(zip(self.modifiers, levels, strict=True))

    def _matches(self, values: dict[str, Any]) -> np.ndarray:
        matches = np.ones(len(self), bool)
        for name, value in values.items():
            column = self.points[name]
            if pd.api.types.is_float_dtype(column) and isinstance(value, int | float | np.number):
                matches &= np.abs(column.to_numpy() - value) <= 1e-9 * np.ptp(column.to_numpy())
            else:
                matches &= np.array([item == value for item in column])
            if not matches.any():
                raise DataError(
                    f"The curve has no {name} {value!r}. Include it when you ask for the curve. "
                    f"{suggestion(value, column.unique().tolist())}"
                )
        return matches

    def _contrast(self, values: dict[str, Any], scale: str) -> "Curve":
        """Each row against the one that has `values` and otherwise agrees with it, by the delta method."""
        require_choice("scale", scale, ("difference", "ratio"))
        rest = [tuple(row) for row in self.points.drop(columns=list(values)).to_numpy(dtype=object)]
        bases = {rest[place]: place for place in np.flatnonzero(self._matches(values))}
        base = np.array([bases[key] for key in rest])
        own, other = np.ones(len(self)), -np.ones(len(self))
        estimate = self.estimate - self.estimate[base]
        if scale == "ratio":
            if not (self.estimate[base] > 0).all():
                raise DataError(
                    f"A ratio needs a positive reference, and the estimate there is {self.estimate[base].min():.3g}. "
                    "Choose another reference, or scale='difference'."
                )
            estimate = self.estimate / self.estimate[base]
            own, other = 1 / self.estimate[base], -estimate / self.estimate[base]

        def transform(matrix: np.ndarray) -> np.ndarray:
            half = own[:, None] * matrix + other[:, None] * matrix[base]
            return half * own + half[:, base] * other

        return replace(
            self,
            estimate=estimate,
            covariance=transform(self.covariance),
            between=None if self.between is None else transform(self.between),
            supported=self.supported & self.supported[base],
        )
