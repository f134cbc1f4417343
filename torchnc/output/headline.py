"""The main result, as one sentence and one table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError, collecting
from torchnc.core.values import p_words, spelt
from torchnc.output.disclosure import Count
from torchnc.output.gate import Gate
from torchnc.output.grids import Grid, footnotes, marks, thinned
from torchnc.results import captions
from torchnc.results.captions import Digits, Names
from torchnc.results.curve import Curve
from torchnc.results.robust import RobustContrast
from torchnc.results.slope import Slope

_MOST_DOSES = 10
_HEADINGS = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}
_HEADINGS["attributable"] = "fraction prevented"


@dataclass(frozen=True, eq=False)
class Headline:
    curves: dict[str, Curve]
    """By scale, with any levels first."""
    counts: dict[str, list[Count]]
    """The rows and any events, at each dose."""
    exact: bool
    """Whether the counts are of those who took each dose, and not of those near it."""
    names: Names
    scale: str
    """The one that was asked for."""
    slope: Slope | None
    """For a dose that is a number."""
    robust: Sequence[RobustContrast] = ()

    @classmethod
    def of(cls, gate: Gate, levels: Curve, reference: Any, scale: str, names: Names) -> "Headline":
        """Without a `reference` there are no contrasts."""
        own = np.flatnonzero([dose == reference for dose in levels.doses])
        slope = levels.slope() if not gate.treatment.discrete and _has_trend(levels) else None
        levels = levels.take(np.union1d(thinned(levels, _MOST_DOSES), own))
        if levels.quantity.conditional:
            return cls({"ratio": levels}, gate.counts(levels), gate.treatment.discrete, names, scale, slope)
        curves = {"level": levels}
        positive = gate.study.table.layout.outcome.low >= 0
        scales = ["difference", "ratio", scale] if positive else ["difference", scale]
        with collecting():  # A ratio without limits says so in its cell.
            for asked in dict.fromkeys(scales) if len(own) else ():
                with suppress(DataError):
                    curves[asked] = levels.versus(reference, asked)
        return cls(curves, gate.counts(levels), gate.treatment.discrete, names, scale, slope)

    @property
    def first(self) -> Curve:
        """The levels, or the ratios given the confounders."""
        return next(iter(self.curves.values()))

    @property
    def contrast(self) -> Curve:
        return self.curves.get("difference") or self.first

    @property
    def dose(self) -> Any:
        """The supported one that most rows took, which does not depend on the size of any effect."""
        return self.first.doses.tolist()[self._place]

    @property
    def _references(self) -> np.ndarray:
        return captions.references(self.contrast)

    @property
    def _place(self) -> int:
        levels = self.first
        return int(np.lexsort((-levels.nearby_rows, ~levels.supported, self._references))[0])

    @property
    def _spoken(self) -> list[str]:
        """The scales of the contrasts that the sentence gives."""
        _, *scales = self.curves
        return [scale for scale in scales if len(self.counts) > 1 or scale in ("difference", self.scale)]

    @property
    def trend(self) -> str:
        if self.slope is None:
            return ""
        levels = self.first
        found = self.slope
        dose = captions.column_name(levels, "dose", self.names)
        if levels.quantity.conditional:
            estimate, lower, upper = np.exp([found.estimate, found.lower, found.upper])
            digits = Digits.between(lower, upper)
            return (
                f"Test of trend: {p_words(found.p_value)}. Each unit of {dose} multiplies the "
                f"{captions.measure(levels, self.names)} on average by {digits(estimate)} (95% CI "
                f"{digits.span(lower, upper)})."
            )
        percent = captions.is_percent(levels)
        digits = Digits.between(found.lower, found.upper, percent)
        return (
            f"Test of trend: {p_words(found.p_value)}. For each unit of {dose}, "
            f"the {captions.measure(levels, self.names)} changes on average by {digits(found.estimate)}"
            f"{' percentage points' if percent else ''} (95% CI {digits.span(found.lower, found.upper)})."
        )

    @property
    def sentence(self) -> str:
        levels, *contrasts = self.curves.values()
        own = self._references
        place = self._place
        digits = Digits.of(levels)
        share = f"{100 * levels.confidence:g}% CI"

        def level(place: int) -> str:
            dose = captions.value_name(levels, "dose", levels.doses.tolist()[place], self.names)
            return f"{digits(levels.estimate[place])}{captions.unit(levels)} for {dose}"

        def interval(curve: Curve) -> str:
            row = list(curve)[place]
            return f"({share} {Digits.of(curve).span(row.lower, row.upper)})"

        start = f"The estimated {captions.measure(levels, self.names)} is {level(place)}"
        caveat = " The data give this little support, so it may be an extrapolation."
        if levels.quantity.conditional:
            dose, reference = (
                captions.value_name(levels, "dose", x, self.names) for x in (self.dose, levels.reference)
            )
            start = (
                f"Given the confounders, the estimated {_ratio_name(levels, self.names)} is "
                f"{digits(levels.estimate[place])} {interval(levels)} for {dose} against {reference}"
            )
            return f"{start}." if levels.supported[place] else f"{start}.{caveat}"
        if not contrasts:
            sentence = f"{start} {interval(levels)}."
            return sentence if levels.supported[place] else sentence + caveat
        words = []
        for curve in map(self.curves.__getitem__, self._spoken):
            size = f"{Digits.of(curve)(curve.estimate[place])} {captions.unit(curve)}".strip().replace(
                " %", "%"
            )
            article = "an" if curve.scale == "odds_ratio" else "a"
            words.append(f"{article} {_HEADINGS[curve.scale]} of {size} {interval(curve)}")
        listed = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
        unit = f", in {captions.unit(contrasts[0])}," if captions.is_percent(contrasts[0]) else ""
        sets = [
            f" Allowing for weak proxies, the 95% set for the difference{unit} is {x.worded(Digits.of(contrasts[0]))}."
            + "".join(f" {note}" for note in x.notes if x.estimate not in x)
            for x in self.robust
            if x.dose == levels.doses[place]
        ]
        sentence = f"{start} and {level(int(own.argmax()))}: {listed}."
        if not contrasts[0].supported[place]:
            sentence += caveat
        return "".join([sentence, *sets])

    @property
    def beside_sentence(self) -> Grid:
        """The table without what it would only repeat, which is the contrast if there is just one."""
        if len(self.first) > 2:
            return self.grid
        if self.first.quantity.conditional:
            grid = self.grid
            return replace(grid, head=grid.head[:-1], rows=[row[:-1] for row in grid.rows], note="")
        return replace(self, curves={k: x for k, x in self.curves.items() if k not in self._spoken}).grid

    @property
    def grid(self) -> Grid:
        levels = self.first
        near = "" if self.exact else " near the dose"
        head = [
            captions.column_name(levels, "dose", self.names),
            *(name.title() + near for name in self.counts),
        ]
        columns = [
            [spelt(dose) for dose in levels.doses.tolist()],
            *(map(str, x) for x in self.counts.values()),
        ]
        for scale, curve in self.curves.items():
            name = _HEADINGS.get(scale) or captions.measure(curve, self.names)
            if curve.quantity.conditional:
                name = _ratio_name(curve, self.names)
            head.append(captions.capital(", ".join(filter(None, [name, captions.unit(curve)]))))
            digits = Digits.of(curve)
            columns.append(
                [
                    "reference" if own else digits.with_interval(row) + marks(row)
                    for row, own in zip(curve, captions.references(curve), strict=True)
                ]
            )
        rows = [list(row) for row in zip(*columns, strict=True)]
        whom = f"the whole sample if everyone had that {'treatment' if self.exact else 'dose'}"
        if levels.quantity.conditional:
            whom = "people who are alike in the confounders"
        note = (
            f"Each estimate is for {whom}, "
            f"with its {100 * levels.confidence:g}% confidence interval. {' and '.join(self.counts).capitalize()} are "
            f"as observed{'' if self.exact else ', and a row may be near several doses'}."
        )
        return Grid("Main result", head, rows, 1, " ".join([note, *footnotes(rows)]))

    def to_frame(self) -> pd.DataFrame:
        frame = self.first.points.copy()
        for name, counts in self.counts.items():
            frame = frame.join(pd.DataFrame([count.fields(name) for count in counts], dtype=object))
        for scale, curve in self.curves.items():
            names = (
                ["estimate", "lower", "upper"]
                if scale == "level"
                else [scale, f"{scale}_lower", f"{scale}_upper"]
            )
            frame[names] = curve.to_frame()[["estimate", "lower", "upper"]].to_numpy()
        return frame.assign(supported=self.first.supported)


def _ratio_name(curve: Curve, names: Names) -> str:
    """As in "hazard ratio of death"."""
    return captions.measure(curve, names).replace(" of ", " ratio of ", 1)


def _has_trend(levels: Curve) -> bool:
    """Of two doses, the trend is their contrast."""
    return levels.doses.dtype.kind in "iuf" and levels.supported.sum() > 2
