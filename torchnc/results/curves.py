"""Several curves together: side by side, or pooled over imputed tables."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError
from torchnc.inference.intervals import IntervalRule
from torchnc.results.curve import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Mapping[str, Curve]):
    """Named curves on one grid, such as those of different methods."""

    curves: dict[str, Curve]
    key: str = "method"
    """The name of the column that holds the curves' names in `to_frame`."""

    def __getitem__(self, name: str) -> Curve:
        return self.curves[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.curves)

    def __len__(self) -> int:
        return len(self.curves)

    def __repr__(self) -> str:
        notes = dict.fromkeys(note for curve in self.values() for note in curve.notes)
        return "\n".join([self.to_frame().to_string(index=False, max_rows=80), *notes])

    def to_frame(self, confidence: float | None = None) -> pd.DataFrame:
        """One table of all the curves, led by a column of their names.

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
        >>> curves = study.compare(doses=[0, 1])
        >>> len(curves.to_frame())
        8
        """
        frames = {name: curve.to_frame(confidence) for name, curve in self.items()}
        return (
            pd.concat(frames, names=[self.key]).reset_index(0, allow_duplicates=True).reset_index(drop=True)
        )

    def versus(self, reference: Any, scale: str = "difference") -> "Curves":
        """Contrast every dose with one of them, in each curve.

        Parameters
        ----------
        reference : dose
            One of the curves' doses.
        scale : {"difference", "ratio", "odds_ratio", "attributable"}
            Of the contrast.

        Returns
        -------
        Curves

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> curves = study.compare(doses=[0, 1])
        >>> curves.versus(0)["crude"].scale
        'difference'
        """
        return replace(self, curves={name: curve.versus(reference, scale) for name, curve in self.items()})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Overlay the curves. Of more than four, only the study's own has its band shaded.

        Parameters
        ----------
        ax, **style
            As in `Curve.plot`.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> curves = study.compare(doses=[0, 1])
        >>> curves.plot().get_xlabel()
        'd'
        """
        from torchnc.results.plots import plot_curves

        return plot_curves(self, ax, **style)


def pool(curves: Iterable[Curve]) -> Curve:
    """Combine the same curve from each of several imputed tables, by Rubin's rules.

    Parameters
    ----------
    curves : list of Curve
        At least two, for the same doses and target population.

    Returns
    -------
    Curve
        Its intervals use Student's distribution, with Barnard and Rubin's degrees of freedom, as mice's do.

    Examples
    --------
    >>> tables = [torchnc.simulate.additive(2000, seed) for seed in range(3)]
    >>> studies = [torchnc.fit(table.data, **table.roles, model="linear") for table in tables]
    >>> torchnc.pool([study.dose_response([0, 1]) for study in studies]).imputations
    3
    """
    given = list(curves)
    if len(given) < 2 or not all(isinstance(curve, Curve) for curve in given):
        raise DataError("Pooling needs a Curve from each of at least two imputed tables.")
    first = given[0]
    count = len(given)

    def question(curve: Curve) -> tuple[Any, ...]:
        grid = curve.points.to_numpy(dtype=object).tolist()
        return grid, curve.outcome, curve.treatment, curve.label, curve.scale, curve.reference, curve.measure

    if any(question(curve) != question(first) for curve in given):
        raise DataError(
            "The curves answer different questions. Ask each study for the same doses and effect."
        )
    # Ratios are pooled on the log scale. Levels are not, so that their differences can still be taken.
    logged = first.scale != "level" and all(np.isfinite(c.rule.forward(c.estimate)[0]).all() for c in given)
    rule = first.rule if logged else IntervalRule()
    estimates, slopes = map(np.stack, zip(*(rule.forward(curve.estimate) for curve in given), strict=True))
    pooled = rule.back(estimates.mean(0))
    slope = rule.forward(pooled)[1]
    between = (1 + 1 / count) * np.atleast_2d(np.cov(estimates, rowvar=False)) / np.outer(slope, slope)
    within = [c.covariance * np.outer(own / slope, own / slope) for c, own in zip(given, slopes, strict=True)]
    unclear = [curve.unclear for curve in given if curve.unclear is not None]
    events = [curve.nearby_events for curve in given if curve.nearby_events is not None]
    counts = [curve.event_counts for curve in given if curve.event_counts is not None]
    freedoms = [curve.freedom for curve in given if curve.freedom is not None]
    return replace(
        first,
        freedom=np.min(freedoms, axis=0) if freedoms else None,
        residual_freedom=min(curve.residual_freedom for curve in given),
        estimate=pooled,
        event_counts=np.mean(counts, axis=0) if counts else None,
        unclear=np.any(unclear, axis=0) if unclear else None,
        covariance=np.mean(within, axis=0) + between,
        between=between,
        imputations=count,
        supported=np.all([curve.supported for curve in given], axis=0),
        nearby_rows=np.mean([curve.nearby_rows for curve in given], axis=0),
        nearby_events=np.mean(events, axis=0) if events else None,
        notes=(
            *dict.fromkeys(note for curve in given for note in curve.notes),
            f"Pooled over {count} tables.",
        ),
    )
