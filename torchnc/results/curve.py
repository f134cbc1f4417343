"""A curve, its subgroups, and the contrasts that follow from its covariance."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from torchnc.core.errors import DataError, require_choice, suggestion
from torchnc.results.estimates import Estimates
from torchnc.results.scales import SCALES

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Heterogeneity:
    """A joint test that every subgroup has the same curve of effects."""

    statistic: float
    """The largest difference from the first subgroup, in standard errors."""
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Estimates):
    """Estimates at a grid of doses, perhaps for several subgroups. It holds nothing about single rows.

    `curve[level]` is one subgroup's curve.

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
        scale : {"difference", "ratio"}
            Of the contrast.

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
        if self.scale == "ratio" or (self.scale, scale) == ("difference", "ratio"):
            raise DataError(f"This curve holds {self.scale}s already. Call versus on the curve of levels.")
        return replace(self._contrast({"dose": reference}, scale), reference=reference)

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
        """Contrast the other subgroups with one. Call it after `versus` to compare effects rather than means.

        Parameters
        ----------
        reference : level, optional
            The subgroup to compare with. By default, the first.
        scale : {"difference", "ratio"}
            Of the contrast.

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
        others = self._contrast(levels, scale).take(np.flatnonzero(~self._matches(levels)))
        label = f"{self.label}, against {reference}"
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
        if np.isnan(error).any():
            raise DataError("This curve has no intervals. Ask for it with intervals=True.")
        varying = error > 1e-9 * self.std_error.max()
        if not varying.any():
            return Heterogeneity(0.0, 1.0)
        sizes, freedom = np.abs(gaps.estimate[varying] / error[varying]), gaps.degrees_of_freedom[varying]
        tails = stdtr(np.minimum(freedom, 1e12), -sizes)
        normal = float(np.where(np.isinf(freedom), sizes, -ndtri(tails)).max())
        draws = gaps.take(np.flatnonzero(varying))._deviations
        # Beyond the reach of the draws, the union bound is the sharper of the two.
        simulated = (1 + np.count_nonzero(draws >= normal)) / (1 + len(draws))
        return Heterogeneity(float(sizes.max()), float(min(simulated, 2 * varying.sum() * ndtr(-normal))))

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curve with its band, the distribution of doses, and the unsupported doses marked.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure's.
        **style
            `truth` adds values, or a function of the dose, to compare with. `interval`, `band`, `distribution` or
            `legend` set to False leaves that part out. `title`, `xlabel` and `ylabel` replace the text. Any other
            keyword styles the line, as in `Axes.plot`.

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
        rest = [tuple(row) for row in self.points.drop(columns=list(values)).to_numpy(dtype=object)]
        bases = {rest[place]: place for place in np.flatnonzero(self._matches(values))}
        base = np.array([bases[key] for key in rest])
        estimate, own, other = SCALES[scale].contrast(self.estimate, self.estimate[base])

        def transform(matrix: np.ndarray) -> np.ndarray:
            half = own[:, None] * matrix + other[:, None] * matrix[base]
            return half * own + half[:, base] * other

        freedom = None if self.freedom is None else np.minimum(self.freedom, self.freedom[base])
        return replace(
            self,
            freedom=freedom[:, [1, 1]] if freedom is not None and "dose" in values else freedom,
            estimate=estimate,
            scale=scale,
            rule=SCALES[scale].rule,
            covariance=transform(self.covariance),
            between=None if self.between is None else transform(self.between),
            supported=self.supported & self.supported[base],
        )
