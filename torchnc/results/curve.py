"""A curve, its subgroups, and the contrasts that follow from its covariance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from torchnc.core.errors import AccuracyWarning, DataError, require_choice, suggestion, warn
from torchnc.core.sentences import Name, joined, say
from torchnc.outcomes.quantity import MEAN
from torchnc.results.estimates import TIME, Estimates
from torchnc.results.scales import SCALES
from torchnc.results.slope import Slope

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNCLEAR = (
    "Some contrasts have no limits, because what they divide by is not clearly above 0, or the ratio is negative. "
    "Use differences, or a reference with more rows or events."
)


@dataclass(frozen=True)
class Heterogeneity:
    """A joint test that every subgroup has the same curve of effects."""

    statistic: float
    """The largest difference from the first subgroup, in standard errors."""
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Estimates):
    """Estimates at a grid of doses, perhaps for several subgroups. It holds nothing about single rows.

    `curve[level]` is one subgroup's curve, and `list(curve)` gives the rows of `to_frame()` as named tuples.

    Attributes
    ----------
    estimate, std_error : arrays
        One value for each row of `points`, which has a column for each modifier that varies, and `dose`.
    covariance : array
        Between the estimates. All NaN if the curve was asked for without intervals.
    supported : array of bool
        False where too few rows are near a dose, so that the estimate is an extrapolation.
    scale, reference
        "level" for means, or else the kind of contrast and the dose that it is taken against.

    Examples
    --------
    >>> sample = torchnc.simulate.binary(400)
    >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
    >>> curve = study.dose_response(by="group")
    >>> len(curve), len(curve["a"])
    (4, 2)
    """

    def versus(self, reference: Any, scale: str = "difference") -> "Curve":
        """Contrast every dose with one of them, within each subgroup.

        Parameters
        ----------
        reference : dose
            One of the curve's doses.
        scale : {"difference", "ratio", "odds_ratio", "attributable"}
            The last is (reference − estimate) / reference. All but differences have their intervals on the log
            scale, and none where the reference is not clearly above 0.

        Returns
        -------
        Curve

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> curve = study.dose_response(by="group")
        >>> float(curve.versus("control").estimate[0])
        0.0
        """
        require_choice("scale", scale, SCALES)
        if self.quantity.conditional and scale != "ratio":
            raise DataError(
                "These are ratios given the confounders, which have no other scale. Give scale='ratio'."
            )
        if (
            self.scale != "level"
            and not self.scale == scale == "difference"
            and not self.quantity.conditional
        ):
            held = self.scale.replace("_", " ") + (" fraction" if self.scale == "attributable" else "")
            raise DataError(f"This curve holds {held}s already. Call versus on the curve of levels.")
        return replace(self._contrast({"dose": reference}, scale), reference=reference)

    @property
    def modifiers(self) -> list[str]:
        """The columns that tell the subgroups apart."""
        return [name for name in self.points.columns[:-1] if not (self.trend and name == TIME)]

    @property
    def subgroups(self) -> list[Any]:
        """Each subgroup's level, or its tuple of levels if there are several modifiers."""
        keys = self.points[self.modifiers].drop_duplicates().itertuples(index=False, name=None)
        return [key[0] if len(key) == 1 else key for key in keys] if self.modifiers else []

    def __iter__(self) -> Iterator[Any]:
        return self.to_frame().itertuples(index=False, name="Row")

    def __contains__(self, subgroup: Any) -> bool:
        """Whether `curve[subgroup]` exists."""
        return subgroup in (self.doses.tolist() if self.trend and not self.modifiers else self.subgroups)

    def __getitem__(self, subgroup: Any) -> "Curve":
        """One subgroup's curve or, of curves over time without subgroups, one dose's."""
        if self.trend and not self.modifiers:
            return self.take(np.flatnonzero(self._matches({"dose": subgroup})))
        levels = self._levels(subgroup)
        part = self.take(np.flatnonzero(self._matches(levels)))
        label = joined(say(Name(name), f" = {level}") for name, level in levels.items())
        return replace(
            part,
            points=part.points.drop(columns=self.modifiers),
            axis=TIME if self.trend else "dose",
            label=label,
        )

    def differences(self, reference: Any = None, scale: str = "difference") -> "Curve":
        """Contrast the other subgroups with one. Call it after `versus` to compare effects rather than means.

        Parameters
        ----------
        reference : level, optional
            The subgroup to compare with. By default, the first.
        scale : {"difference", "ratio"}
            Of the contrast. Ratios and odds ratios are always compared by their ratio.

        Returns
        -------
        Curve

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> curve = study.dose_response(by="group")
        >>> curve.versus("control").differences("a").subgroups
        ['b']
        """
        if len(self.subgroups) < 2:
            raise DataError("This curve has no subgroups to compare. Ask dose_response for by=.")
        reference = self.subgroups[0] if reference is None else reference
        levels = self._levels(reference)
        ratios = self.between_subgroups == "ratio"
        others = self._contrast(levels, "ratio" if ratios else scale).take(
            np.flatnonzero(~self._matches(levels))
        )
        others = replace(others, scale=self.scale) if ratios or self.scale == "attributable" else others
        label = say(self.label, f", against {reference}")
        return replace(others, label=label, reference_subgroup=reference)

    def heterogeneity(self) -> Heterogeneity:
        """Test whether the treatment's effect differs between subgroups, at any dose.

        A curve of levels is first turned into differences from its first dose, unless it has only that.

        Returns
        -------
        Heterogeneity
            With `statistic` and `p_value`.

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> curve = study.dose_response(by="group")
        >>> 0 < curve.heterogeneity().p_value <= 1
        True
        """
        several = self.scale == "level" and self.points["dose"].nunique() > 1
        gaps = (self.versus(self.doses[0]) if several else self).differences()
        error = gaps.std_error
        (gap, slope) = gaps.rule.forward(gaps.estimate)
        if np.isnan(error).all():
            raise DataError("This curve has no intervals. Ask for it with intervals=True.")
        varying = (error > 1e-9 * np.nanmax(self.std_error)) & ~np.isnan(gap)
        varying &= True if gaps.unclear is None else ~gaps.unclear
        if not varying.any():
            return Heterogeneity(0.0, 1.0)
        sizes = np.abs(gap / np.where(varying, slope * error, 1))[varying]
        freedom = gaps.degrees_of_freedom[varying]
        tails = stdtr(np.minimum(freedom, 1e12), -sizes)
        normal = float(np.where(np.isinf(freedom), sizes, -ndtri(tails)).max())
        draws = gaps.take(np.flatnonzero(varying))._deviations
        # Beyond the reach of the draws, the union bound is the sharper of the two.
        simulated = (1 + np.count_nonzero(draws >= normal)) / (1 + len(draws))
        return Heterogeneity(float(sizes.max()), float(min(simulated, 2 * varying.sum() * ndtr(-normal))))

    def slope(self) -> Slope:
        """Test for a trend: the least-squares slope over the supported doses, each weighted by the rows near it.

        Returns
        -------
        Slope
            With `estimate`, `std_error`, `lower`, `upper` and `p_value`, for one unit of the dose. For a curve from
            `Study.ratios` they are on the log scale.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.dose_response([-1, 0, 1]).slope().p_value < 0.05
        True
        """
        if self.modifiers or self.trend or self.doses.dtype.kind not in "iuf":
            raise DataError(
                "A test of trend needs one curve over a dose that is a number. Take a subgroup's own."
            )
        if not self.quantity.conditional:
            return Slope.of(self.versus(self.doses[np.argmax(self.nearby_rows)]))
        logs, slopes = self.rule.forward(self.estimate)
        return Slope.of(replace(self, estimate=logs, covariance=self.covariance * np.outer(slopes, slopes)))

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curve with its band, the distribution of doses, and the unsupported doses marked.

        Ratios are on a log axis, and risks are labelled as percentages.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure's.
        **style
            `kind="forest"` gives a row for each estimate instead, which suits a flag, levels, subgroups or methods.
            `names` maps columns to their names in words. `truth` adds values, or a function of the dose, to compare
            with. `interval`, `band`, `distribution` or `legend` set to False leaves that part out. `title`, `xlabel`
            and `ylabel` replace the text. Any other keyword styles the line, as in `Axes.plot`.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> curve = study.dose_response(by="group")
        >>> curve.plot(title="By group").get_title()
        'By group'
        """
        from torchnc.results.plots import plot_curve  # matplotlib is slow to import.

        return plot_curve(self, ax, **style)

    def take(self, places: np.ndarray) -> "Curve":
        """The curve at some of its rows.

        Parameters
        ----------
        places : array of int
            Rows of `to_frame()`, from 0.

        Returns
        -------
        Curve

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> curve = study.dose_response(by="group")
        >>> len(curve.take([0, 1]))
        2
        """
        return replace(
            self,
            points=self.points.iloc[places].reset_index(drop=True),
            estimate=self.estimate[places],
            covariance=self.covariance[np.ix_(places, places)],
            between=None if self.between is None else self.between[np.ix_(places, places)],
            freedom=None if self.freedom is None else self.freedom[places],
            supported=self.supported[places],
            nearby_rows=self.nearby_rows[places],
            nearby_events=None if self.nearby_events is None else self.nearby_events[places],
            unclear=None if self.unclear is None else self.unclear[places],
            event_counts=None if self.event_counts is None else self.event_counts[places],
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
        require_choice("scale", scale, SCALES)
        if scale in (self.quantity if self.scale == "level" else MEAN).lacks:
            raise DataError(
                "An odds ratio needs risks, from a 0/1 outcome or a time to an event. Use scale='ratio'."
            )
        rest = [tuple(row) for row in self.points.drop(columns=list(values)).to_numpy(dtype=object)]
        bases = {rest[place]: place for place in np.flatnonzero(self._matches(values))}
        base = np.array([bases[key] for key in rest])
        divisors = self.estimate[base]
        (low, high) = SCALES[scale].divisor or (-np.inf, np.inf)
        # A curve over time starts from 0, which must not cost it the later times.
        void = ((divisors <= low) | (divisors >= high)) & bool(self.trend)
        found = SCALES[scale].contrast(self.estimate, np.where(void, 0.5, divisors))
        estimate, own, other = (np.where(void, np.nan, part) for part in found)

        def transform(matrix: np.ndarray) -> np.ndarray:
            half = own[:, None] * matrix + other[:, None] * matrix[base]
            return half * own + half[:, base] * other

        freedom = None if self.freedom is None else np.minimum(self.freedom, self.freedom[base])
        unclear = self._unclear(base, SCALES[scale].divisor)
        said = unclear is not None and unclear.any() and _UNCLEAR not in self.notes
        if said:
            warn(_UNCLEAR, AccuracyWarning)
        return replace(
            self,
            unclear=unclear,
            notes=(*self.notes, _UNCLEAR) if said else self.notes,
            freedom=freedom[:, [1, 1]] if freedom is not None and "dose" in values else freedom,
            estimate=estimate,
            scale=scale,
            rule=SCALES[scale].rule,
            covariance=transform(self.covariance),
            between=None if self.between is None else transform(self.between),
            supported=self.supported & self.supported[base],
        )

    def _unclear(self, base: np.ndarray, divisor: tuple[float, float] | None) -> np.ndarray | None:
        """A ratio has finite limits only if the plain interval of its divisor leaves out 0, as Fieller showed."""
        unclear = None if self.unclear is None else self.unclear | self.unclear[base]
        if divisor is None or self.quantity.conditional:
            return unclear
        margin = self._multiple(ndtri((1 + self.confidence) / 2)) * self.std_error
        doubtful = (self.estimate - margin <= divisor[0]) | (self.estimate + margin >= divisor[1])
        # A mean that is clearly negative has no ratio that could be shown on the log scale.
        negative = (self.estimate + margin < 0) & (not self.quantity.proportion)
        found = (doubtful[base] | negative) & (base != np.arange(len(self)))
        return found if unclear is None else found | unclear
