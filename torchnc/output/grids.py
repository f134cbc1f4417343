"""Tables of text, as the page, the Word file and the LaTeX file all show them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnc.core.sentences import renamed
from torchnc.core.values import spelt
from torchnc.output.baseline import Baseline, Cell, Line
from torchnc.output.exhibits import Exhibit
from torchnc.output.flow import ShownStep
from torchnc.results import captions
from torchnc.results.captions import Digits, Names
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves
from torchnc.results.estimates import RISK_FLAG
from torchnc.results.robust import RobustContrast

_MOST_DOSES = 12
"""A table shows no more doses than this. The CSV has them all."""
_MARKS = {
    "†": "Unsupported: near this point there are too few rows or events, or the rows are unlike the rest.",
    "‡": "Outside 0 to 100%, and not to be reported as a risk.",
}


@dataclass(frozen=True)
class Grid:
    title: str
    head: list[str]
    rows: list[list[str]]
    labels: int
    """How many columns name the rows. The others hold numbers."""
    note: str = ""


def thinned(curve: Curve, most: int) -> np.ndarray:
    """The rows at up to `most` evenly spaced values along the curve. Levels are all kept."""
    along = curve.points[curve.axis]
    values = along.unique()
    if len(values) > most and along.dtype.kind in "iuf":
        values = values[np.linspace(0, len(values) - 1, most).round().astype(int)]
    return np.flatnonzero(along.isin(values))


def marks(row: Any) -> str:
    found = ""
    if not row.supported:
        found += " †"
    if not getattr(row, RISK_FLAG, True):
        found += " ‡"
    return found


def footnotes(rows: Sequence[Sequence[str]]) -> list[str]:
    return [f"{mark} {text}" for mark, text in _MARKS.items() if any(mark in "".join(row) for row in rows)]


def exhibit_grid(exhibit: Exhibit, names: Names) -> Grid:
    """One curve has a row for each point. Several have a column each or, at a single point, a row."""
    first = exhibit.first
    curves = exhibit.curves
    digits = Digits.of(exhibit.own)
    keys = list(first.points)
    share = f"{100 * first.confidence:g}%"
    if isinstance(curves, Curves):
        parts = {captions.capital(captions.method_name(name, names)): curve for name, curve in curves.items()}
    elif curves.trend:
        doses = dict.fromkeys(curves.doses[~captions.references(curves)].tolist())
        keys = keys[:-1]
        parts = {
            captions.value_name(curves, "dose", dose, names): curves.take(
                np.flatnonzero(curves.doses == dose)
            )
            for dose in doses
        }
    else:
        parts = {"": curves}

    def points(curve: Curve) -> list[tuple[Any, ...]]:
        return list(curve.points[keys].itertuples(index=False, name=None))

    fullest = max(parts.values(), key=len)
    shown = points(fullest.take(thinned(fullest, _MOST_DOSES)))
    found = {
        name: {
            x: None if own else row for x, row, own in zip(points(c), c, captions.references(c), strict=True)
        }
        for name, c in parts.items()
    }
    estimated = [point for point in shown if any(rows.get(point) for rows in found.values())]
    labels = [captions.column_name(first, column, names) for column in keys]
    estimate = ", ".join(filter(None, ["Estimate", captions.unit(first)])) + f" ({share} CI)"
    notes = []

    def cell(name: str, point: Any) -> str:
        row = found[name].get(point)
        return (
            digits.with_interval(row) + marks(row)
            if row
            else "reference"
            if point in found[name]
            else "withheld"
        )

    if "" in found:
        head = [estimate]
        rows = [[*map(spelt, point), cell("", point)] for point in shown]
        if len(estimated) > 1:
            head.append(f"{share} band")
            for texts, row in zip(rows, map(found[""].get, shown), strict=True):
                texts.append(digits.span(row.band_lower, row.band_upper) if row else "")
    elif len(estimated) == 1 and isinstance(curves, Curves):
        labels = [captions.capital(curves.key.replace("_", " ")), *labels]
        head = [estimate]
        rows = [[name, *map(spelt, estimated[0]), cell(name, estimated[0])] for name in found]
    else:
        head = list(found)
        bracket = "\n(" if len(found) > 3 else " ("
        rows = [
            [*map(spelt, point), *(cell(name, point).replace(" (", bracket) for name in found)]
            for point in shown
        ]
        notes.append(f"{estimate}.")
    notes += footnotes(rows)
    if len(shown) < len(fullest):
        notes.append("The CSV file has the other rows.")
    return Grid(exhibit.title, [*labels, *head], rows, len(labels), " ".join(notes))


def robust_grid(contrasts: Sequence[RobustContrast], differences: Curve, names: Names) -> Grid:
    """The sets are printed as the report's other `differences` are."""
    digits = Digits.of(differences)
    unit = f", {captions.unit(differences)}" if captions.is_percent(differences) else ""
    rows = [[spelt(x.dose), spelt(x.reference), digits(x.estimate), x.worded(digits)] for x in contrasts]
    head = [captions.column_name(differences, "dose", names), "Against", f"Difference{unit}", "95% set"]
    notes = [note for x in contrasts for note in x.notes]
    if contrasts[0].approximate:
        notes.insert(0, "The set is approximate.")
    return Grid("Contrasts that allow for weak proxies", head, rows, 2, " ".join(dict.fromkeys(notes)))


def flow_grid(steps: Sequence[ShownStep]) -> Grid:
    rows = [
        [step.label, str(step.removed) if place else "", str(step.left)] for place, step in enumerate(steps)
    ]
    return Grid("Flow of rows", ["Step", "Removed", "Left"], rows, 1)


def baseline_grid(people: Baseline, names: Names) -> Grid:
    groups = [f"{renamed(name, names)}\n(n = {size:,})" for name, size in people.groups]
    rows = []
    compared = len(groups) > 1
    for before, line in zip((None, *people.lines), people.lines, strict=False):
        name = "" if before and before.column == line.column else names.get(line.column, line.column)
        first = line.cells[0]
        statistic = "median (IQR)" if first.median is not None else "" if first.mean is None else "mean (SD)"
        gap = "–" if line.difference is None or math.isnan(line.difference) else f"{line.difference:z.2f}"
        row = [name, statistic if line.level is None else spelt(line.level)]
        row += [_described(cell, line) for cell in line.cells]
        if compared:
            row.append(gap.replace("-", "−"))
        rows.append(row)
    notes = ["A level has its rows and their percentage. SD is the standard deviation."]
    if any("median (IQR)" in row for row in rows):
        notes.append("IQR is the interquartile range.")
    if compared:
        which = (
            "the second group's mean less the first's"
            if len(groups) == 3
            else "the largest gap between two groups"
        )
        notes.append(f"The standardised difference is {which}, in their pooled standard deviations.")
    if people.weighted:
        notes.append("All but the counts of rows are weighted by the sampling weights.")
    if people.repeated:
        notes.append("Each row counts as many times as its frequency weight.")
    head = ["Characteristic", "", *groups]
    if compared:
        head.append("Standardised\ndifference")
    else:
        by = "case status" if people.by_cases else "treatment"
        notes.append(f"It is not divided by {by}, since the groups would be too many or too small.")
    return Grid("Baseline characteristics", head, rows, 2, " ".join(notes))


def _described(cell: Cell, line: Line) -> str:
    if cell.rows is not None:
        return f"{cell.rows:,} ({cell.share:.1%})"
    if cell.median is not None:
        quartiles = cell.median, cell.lower_quartile, cell.upper_quartile
        if line.dates:
            return "{} ({} to {})".format(
                *np.array(quartiles).astype(np.int64).astype("M8[s]").astype("M8[D]")
            )
        return "{:z,.12g} ({:z,.12g} to {:z,.12g})".format(*quartiles).replace("-", "−")
    if cell.mean is None or cell.sd is None:
        return "suppressed"
    digits = Digits(False, line.decimals)
    return f"{digits(cell.mean)} ({digits(cell.sd)})"
