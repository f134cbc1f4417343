"""The main result, as one sentence and one table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError, collecting
from torchnc.core.values import spelt
from torchnc.output.disclosure import Count
from torchnc.output.gate import Gate
from torchnc.output.grids import Grid, footnotes, marks, thinned
from torchnc.results import captions
from torchnc.results.captions import Digits, Names
from torchnc.results.curve import Curve
from torchnc.results.robust import RobustContrast

_MOST_DOSES = 10
_HEADINGS = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}
_HEADINGS["attributable"] = "fraction prevented"


@dataclass(frozen=True, eq=False)
class Headline:
    curves: dict[str, Curve]
    """By scale, the levels first."""
    counts: dict[str, list[Count]]
    """The rows and any events, at each dose."""
    exact: bool
    """Whether the counts are of those who took each dose, and not of those near it."""
    names: Names
    scale: str
    """The one that was asked for."""
    robust: Sequence[RobustContrast] = ()

    @classmethod
    def of(cls, gate: Gate, levels: Curve, reference: Any, scale: str, names: Names) -> "Headline":
        """Without a `reference` there are no contrasts."""
        own = np.flatnonzero([dose == reference for dose in levels.doses])
        levels = levels.take(np.union1d(thinned(levels, _MOST_DOSES), own))
        curves = {"level": levels}
        positive = gate.study.table.layout.outcome.low >= 0
        scales = ["difference", "ratio", scale] if positive else ["difference", scale]
        with collecting():  # A ratio without limits says so in its cell.
            for asked in dict.fromkeys(scales) if len(own) else ():
                with suppress(DataError):
                    curves[asked] = levels.versus(reference, asked)
        return cls(curves, gate.counts(levels), gate.treatment.discrete, names, scale)

    @property
    def sentence(self) -> str:
        """About the supported dose that most rows took, which does not depend on the size of any effect."""
        levels, *contrasts = self.curves.values()
        own = captions.references(contrasts[0]) if contrasts else np.zeros(len(levels), bool)
        place = int(np.lexsort((-levels.nearby_rows, ~levels.supported, own))[0])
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
        if not contrasts:
            sentence = f"{start} {interval(levels)}."
            return sentence if levels.supported[place] else sentence + caveat
        words = []
        for curve in (x for x in contrasts if len(self.counts) > 1 or x.scale in ("difference", self.scale)):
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
    def grid(self) -> Grid:
        levels = self.curves["level"]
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
            head.append(captions.capital(", ".join(filter(None, [name, captions.unit(curve)]))))
            digits = Digits.of(curve)
            columns.append(
                [
                    "reference" if own else digits.with_interval(row) + marks(row)
                    for row, own in zip(curve, captions.references(curve), strict=True)
                ]
            )
        rows = [list(row) for row in zip(*columns, strict=True)]
        note = (
            f"Each estimate is for the whole sample if everyone had that {'treatment' if self.exact else 'dose'}, "
            f"with its {100 * levels.confidence:g}% confidence interval. {' and '.join(self.counts).capitalize()} are "
            f"as observed{'' if self.exact else ', and a row may be near several doses'}."
        )
        return Grid("Main result", head, rows, 1, " ".join([note, *footnotes(rows)]))

    def to_frame(self) -> pd.DataFrame:
        frame = self.curves["level"].points.copy()
        for name, counts in self.counts.items():
            frame = frame.join(pd.DataFrame([count.fields(name) for count in counts], dtype=object))
        for scale, curve in self.curves.items():
            names = (
                ["estimate", "lower", "upper"]
                if scale == "level"
                else [scale, f"{scale}_lower", f"{scale}_upper"]
            )
            frame[names] = curve.to_frame()[["estimate", "lower", "upper"]].to_numpy()
        return frame.assign(supported=self.curves["level"].supported)
