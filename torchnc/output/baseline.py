"""Who was studied: each column overall and by treatment or case status, and the rows kept beside those dropped."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.columns import DATE, SLACK, Column
from torchnc.core.people import People, between_values, unusual
from torchnc.core.sentences import Name, say
from torchnc.core.values import is_word, spelt
from torchnc.output.disclosure import DOMINANT, SmallCells
from torchnc.output.flow import incomplete_rows
from torchnc.output.gate import Gate
from torchnc.tables import Table, encode_value
from torchnc.tables.names import flag_name

# As many columns, and levels of one column, as a printed table has room for.
MOST_GROUPS = 6
MOST_LEVELS = 8

OTHER = "(other levels)"
_SKEWED = 1.0
"""The usual mark of a highly skewed column."""


@dataclass(frozen=True)
class Cell:
    """A level's rows and share, or a number's mean and standard deviation. All None where suppressed.

    Sampling weights apply to all but the rows.
    """

    rows: int | None = None
    share: float | None = None
    mean: float | None = None
    sd: float | None = None
    median: float | None = None
    """With the quartiles, only for a skewed column, a date, or one whose mean and SD would tell too much."""
    lower_quartile: float | None = None
    upper_quartile: float | None = None


@dataclass(frozen=True)
class Line:
    column: str
    level: Any
    cells: tuple[Cell, ...]
    """One for each group."""
    decimals: int = 0
    difference: float | None = None
    """The standardised difference between the groups."""
    dates: bool = False


@dataclass(frozen=True)
class Baseline:
    groups: tuple[tuple[str, int], ...]
    """Each group's name and rows. The first is everyone."""
    lines: tuple[Line, ...]
    weighted: bool = False
    repeated: bool = False
    """Whether rows have frequency weights."""
    by_cases: bool = False
    """Whether the groups are controls and cases, and not those of the treatment."""


@dataclass(frozen=True, eq=False)
class _Groups:
    """The table's columns. Each figure is an array whose last axis has everyone, and then each group."""

    everyone: People
    divided: People | None

    def each(self, find: Callable[[People], np.ndarray]) -> np.ndarray:
        parts = [find(self.everyone)[None]]
        if self.divided is not None:
            parts.append(find(self.divided))
        return np.moveaxis(np.concatenate(parts), 0, -1)

    def where(self, kept: np.ndarray) -> "_Groups":
        return _Groups(self.everyone.where(kept), self.divided and self.divided.where(kept))


def baseline(gate: Gate, doses: list[Any]) -> Baseline:
    """Every process must call it, and only once the report's results have passed the `gate`."""
    table = gate.study.table
    people = gate.people
    cells = gate.cells
    layout = table.layout
    by_cases = table.roles.sampled_on_outcome
    divider = layout.outcome if by_cases else layout.treatment
    names, edges = _cases(gate) if by_cases else _groups(people, divider, doses, cells)
    groups = _Groups(people, people.cut(divider, edges) if names else None)
    flags = {column.name: column for column in layout.covariates + layout.aside}
    lines: list[Line] = []
    for column in (*gate.kind.columns.values(), *layout.columns[1:], *layout.aside):
        absent = gate.study.workspace.samples.two_tables and column in layout.nc_outcome
        if absent or (column is divider and column.discrete and names):
            continue
        flag = flags.get(flag_name(column.name)) if column.name in table.fills else None
        known = groups if flag is None else groups.where(people[flag] < 0)
        allowed = np.ones(1 + len(names), bool)
        if column == gate.kind.subject:
            allowed = np.array([gate.allows_total(), *[gate.allows_total(edges)] * len(names)])
        elif by_cases:
            allowed[1:] = gate.allows_cases_by(column)
        if column.discrete:
            lines += _levels(column, known, allowed, cells)
        else:
            lines.append(_number(column, known, allowed, cells))
    sizes = tuple(zip(("All", *names), map(round, groups.each(People.count)), strict=True))
    roles = table.roles
    return Baseline(
        sizes, tuple(lines), bool(roles.sampling_weights), bool(roles.frequency_weights), by_cases
    )


def _cases(gate: Gate) -> tuple[list[str], list[float]]:
    edges = list(between_values(gate.kind.subject))
    return (["Controls", "Cases"], edges) if gate.allows_total() else ([], [])


def _groups(
    people: People, dose: Column, doses: list[Any], cells: SmallCells
) -> tuple[list[str], list[float]]:
    """The treatment's levels, or else the two sides of the dose that divides the rows most evenly; and the edges."""
    if dose.discrete:
        labels = dose.levels or dose.values
        names = [str(x) if is_word(x) else say(Name(dose.name), f" = {spelt(x)}") for x in labels]
        edges = list(between_values(dose))
    else:
        by_edge = {encode_value(dose, label) + SLACK: label for label in doses}
        points = sorted(by_edge)
        below = people.cut(dose, points).count().cumsum()
        edges = [points[int(np.abs(below[:-1] - below[-1] / 2).argmin())]]
        names = [say(Name(dose.name), f" {sign} {spelt(by_edge[edges[0]])}") for sign in "≤>"]
    usable = len(names) <= MOST_GROUPS and people.cut(dose, edges).count().min() >= max(cells.threshold, 1)
    return (names, edges) if usable else ([], [])


def _levels(column: Column, groups: _Groups, allowed: np.ndarray, cells: SmallCells) -> list[Line]:
    def sums(people: People) -> np.ndarray:
        divided = people.cut(column, between_values(column))
        return np.stack([divided.count(), divided.weigh()], axis=-1)

    both = groups.each(sums)
    counts = both[:, 0]
    totals = both[:, 1].sum(0).clip(1e-300)
    rare = np.zeros(len(counts), bool)
    rare[np.argsort(-counts[:, 0], kind="stable")[MOST_LEVELS:]] = len(counts) > MOST_LEVELS + 1
    pooled = cells.concealed(counts[:, :1], rare)
    hidden = cells.concealed(counts, pooled)

    def line(level: Any, found: np.ndarray, by_group: bool) -> Line:
        shares = found[1] / totals
        shown = [Cell(round(n), round(share, 4)) for n, share in zip(found[0], shares, strict=True)]
        if not (by_group and allowed.all()):
            return Line(column.name, level, (shown[0], *[Cell()] * len(shown[1:])))
        return Line(column.name, level, tuple(shown), difference=_difference(shares, shares * (1 - shares)))

    if pooled.all() or not allowed[0]:
        return [Line(column.name, None, (Cell(),) * len(totals))]
    if not column.categorical:
        return [line(f"{column.high:g}", both[1], not hidden.any())]
    lines = [line(column.levels[i], both[i], not hidden[i]) for i in np.flatnonzero(~pooled)]
    return lines + ([line(OTHER, both[pooled].sum(0), (hidden == pooled).all())] if pooled.any() else [])


def _number(column: Column, groups: _Groups, allowed: np.ndarray, cells: SmallCells) -> Line:
    everyone = groups.everyone
    x = everyone[column]
    counts = groups.each(People.count)
    totals, *sums = groups.each(lambda people: np.stack([people.weigh(x**k) for k in range(4)], axis=-1))
    means, squares, cubes = sums / totals.clip(1e-300)
    variances = np.clip(squares - means**2, 0, None)
    third = cubes[0] - 3 * means[0] * variances[0] - means[0] ** 3
    skewed = abs(third) > _SKEWED * variances[0] ** 1.5 + SLACK
    variances *= counts / np.maximum(counts - 1, 1)

    # If nearly everyone has one value, the mean gives away the others'. If one of two, the mean and the SD do so.
    few = cells.small(groups.each(lambda people: people.count(unusual(people, column))))
    described = _despite(few | (counts < max(cells.threshold, 1)))
    telling = ~allowed | cells.small(groups.each(lambda people: people.count(unusual(people, column, 2))))
    if cells.active:
        telling |= groups.each(lambda people: people.dominated(x))
    averaged = described & _despite(telling)

    dates = column.unit == DATE
    shown = [Cell()] * len(counts)
    if skewed or dates or (described & ~averaged).any():
        quartiles = groups.each(lambda people: _quartiles(column, people)).T.tolist()
        for place in np.flatnonzero(described):
            shown[place] = Cell(None, None, None, None, *quartiles[place])
    for place in np.flatnonzero(averaged):
        mean = _coarse(column.centre + column.scale * means[place], column)
        sd = _coarse(column.scale * variances[place] ** 0.5, column)
        shown[place] = replace(shown[place], mean=mean, sd=sd)
    difference = _difference(means, variances) if averaged.all() else None
    return Line(column.name, None, tuple(shown), max(0, _decimals(column)), difference, dates)


def _despite(failing: np.ndarray) -> np.ndarray:
    """What may be shown of a line. The groups add up to everyone, so none of them is shown unless all are."""
    shown = np.full(len(failing), not failing.any())
    shown[0] = not failing[0]
    return shown


def _quartiles(column: Column, people: People) -> np.ndarray:
    """Each group's median and quartiles, among values rounded to three digits or as finely as the means are."""
    x = people[column]
    raw = np.where(np.abs(x + column.centre / column.scale) < SLACK, 0, x * column.scale + column.centre)
    step = 10 ** np.minimum(np.floor(np.log10(np.abs(raw) + (raw == 0))) - 2, -_decimals(column))
    rounded = np.rint(raw / step) * step
    values = np.unique(np.concatenate(people.processes.gather(np.unique(rounded))))
    below = people.split(np.searchsorted(values, rounded), len(values)).weigh().cumsum(-1)
    places = [(below >= (share - SLACK) * below[..., -1:]).argmax(-1) for share in (0.5, 0.25, 0.75)]
    return np.vectorize(lambda value: float(f"{value:.12g}"))(values[np.stack(places, axis=-1)])


def _difference(means: np.ndarray, variances: np.ndarray) -> float | None:
    """Of the second group from the first, in pooled standard deviations. Of more groups, the largest."""
    if len(means) < 3:
        return None
    gaps = means[1:] - means[1:, None]
    spreads = np.sqrt((variances[1:] + variances[1:, None]) / 2)
    sizes = np.divide(gaps, spreads, out=np.where(np.abs(gaps) > SLACK, np.nan, 0.0), where=spreads > SLACK)
    return round(float(sizes[0, 1] if len(means) == 3 else sizes.max()), 2)


def _decimals(column: Column) -> int:
    """To the third digit of the column's spread, since further digits would give back counts."""
    return 2 - int(np.floor(np.log10(column.scale)))


def _coarse(value: float, column: Column) -> float:
    return round(float(value), _decimals(column))


def kept_and_dropped(table: Table, shown: Baseline, cells: SmallCells) -> pd.DataFrame:
    """Means or shares among the rows kept and those dropped for missing values. Suppressed ones are NaN."""
    dropped = incomplete_rows(table)
    frame = table.comparison_frame()
    columns = {column.name: column for column in table.layout.columns}
    public = {
        (line.column, line.level)
        for line in shown.lines
        if (line.cells[0].rows, line.cells[0].mean) != (None, None)
    }
    if len(shown.groups) > 1:
        divider = table.layout.outcome if shown.by_cases else table.layout.treatment
        public |= {(divider.name, level) for level in (*divider.levels, f"{divider.high:g}")}
    records = []
    for name, lines in frame.groupby("column", sort=False) if not cells.small(dropped) else ():
        column = columns[name]
        total = int(lines["dropped_rows"].iloc[0])
        flag = column.discrete and not column.categorical
        if flag:
            lines = lines.assign(level=f"{column.high:g}")
            for side in ("kept_mean", "dropped_mean"):
                lines[side] = (lines[side] - column.low) / (column.high - column.low)
        lines = lines[[(name, level) in public for level in lines["level"]]]
        # Over few rows, even a rounded mean tells its denominator, and so how many rows lack the column.
        telling = dropped < (1000 if column.discrete else 100) and cells.small(dropped - total)
        hidden = np.full(len(lines), cells.small(total) or telling)
        if column.discrete:
            counts = lines["dropped_mean"].fillna(0).to_numpy() * total
            hidden |= cells.concealed(np.rint([*counts, total - counts.sum()])[:, None])[:-1]
        elif cells.active:
            hidden |= np.array([_few_stand_out(line, column, cells) for line in lines.itertuples()], bool)
        for line, hide in zip(lines.itertuples(), hidden, strict=True):
            kept, other = (
                round(value, 3) if column.discrete else _coarse(value, column)
                for value in (line.kept_mean, np.nan if hide else line.dropped_mean)
            )
            gap = np.nan if hide else round(line.standardised_difference, 2)
            records.append((name, line.level, "share" if column.discrete else "mean", kept, other, gap, hide))
    names = ["column", "level", "statistic", "kept", "dropped", "standardised_difference", "suppressed"]
    return pd.DataFrame(records, columns=names, dtype=object)


def _few_stand_out(line: Any, column: Column, cells: SmallCells) -> bool:
    """Whether a few of the dropped rows may decide their mean. Only their mean and their SD are known."""
    if line.dropped_sd**2 * (1 - DOMINANT) > line.kept_sd**2:
        return True
    if not column.values:
        return False
    usual = column.values[int(np.argmax(column.counts))]
    steps = abs(line.dropped_mean - usual) * line.dropped_rows / np.diff(column.values).min()
    return bool(usual in (column.low, column.high) and cells.small(steps))
