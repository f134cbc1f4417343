"""Who was studied: each column overall and by treatment, and the rows kept beside those dropped."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnc.core.columns import COPIES, Column
from torchnc.core.rows import Rows
from torchnc.output.disclosure import SmallCells
from torchnc.output.flow import incomplete_rows
from torchnc.study.study import Study
from torchnc.tables import Table, encode_value
from torchnc.tables.names import flag_name

MOST_GROUPS, MOST_LEVELS = 6, 8
"""As many columns, and levels of one column, as a printed table has room for."""
OTHER = "(other levels)"
_SLACK = 1e-9
"""Encoding rounds a value by less than this."""


@dataclass(frozen=True)
class Cell:
    """A level's rows and share, or a number's mean and standard deviation. All None where suppressed."""

    rows: int | None = None
    share: float | None = None
    mean: float | None = None
    sd: float | None = None


@dataclass(frozen=True)
class Line:
    column: str
    level: Any
    cells: tuple[Cell, ...]
    """One for each group."""
    decimals: int = 0


@dataclass(frozen=True)
class Baseline:
    groups: tuple[tuple[str, int], ...]
    """Each group's name and rows. The first is everyone."""
    lines: tuple[Line, ...]


def plain_rows(study: Study) -> Rows:
    """The rows that have an outcome."""
    samples = study.workspace.samples
    return replace(samples.second if samples.two_tables else samples.whole, derived=())


def baseline(study: Study, doses: list[Any], cells: SmallCells) -> Baseline:
    """Counts frequency weights, but not sampling weights. Every process must call it."""
    rows, layout = plain_rows(study), study.table.layout
    names, edges = _groups(rows, layout.treatment, doses, cells)

    def members(block: Tensor) -> Tensor:
        group = torch.searchsorted(edges, block[:, layout.treatment.index].contiguous())
        inside = group[:, None] == torch.arange(len(names), device=block.device)
        return block[:, COPIES, None] * torch.cat([block.new_ones(len(block), 1), inside], dim=1)

    sizes = rows.sum(lambda block: members(block).sum(0)).cpu().numpy()
    flags = {column.name: column for column in layout.covariates}
    lines: list[Line] = []
    for column in filter(None, (layout.outcome, layout.event, layout.person_time, *layout.columns[1:])):
        absent = study.workspace.samples.two_tables and column in layout.nc_outcome
        if absent or (column is layout.treatment and column.discrete and names):
            continue
        flag = flags.get(flag_name(column.name)) if column.name in study.table.fills else None

        def sums(block: Tensor, column: Column = column, flag: Column | None = flag) -> Tensor:
            x = block[:, column.index]
            weights = members(block) * (1 if flag is None else block[:, flag.index, None] < 0)
            if not column.discrete:
                return torch.stack([torch.ones_like(x), x, x * x]) @ weights
            codes = x.long() if column.categorical else (x > 0).long()
            return block.new_zeros(len(column.levels) or 2, len(sizes)).index_add_(0, codes, weights)

        found = rows.sum(sums).cpu().numpy()
        lines += _levels(column, found, cells) if column.discrete else [_number(column, found, cells)]
    return Baseline(tuple(zip(("All", *names), map(round, sizes), strict=True)), tuple(lines))


def _groups(rows: Rows, dose: Column, doses: list[Any], cells: SmallCells) -> tuple[list[str], Tensor]:
    """The treatment's levels, or else the two sides of the dose that divides the rows most evenly."""
    labels = list(dose.levels or dose.values) if dose.discrete else doses
    points = rows.machine.tensor([encode_value(dose, label) for label in labels]) + _SLACK
    below = rows.sum(lambda b: b[:, COPIES] @ (b[:, dose.index, None] <= points).double(), len(labels))
    counts, total = below.cpu().numpy(), float(rows.sum(lambda block: block[:, COPIES].sum()))
    if dose.discrete:
        names = [f"{dose.name} = {label if dose.categorical else format(label, 'g')}" for label in labels]
        sizes, edges = np.diff(counts, prepend=0), points[:-1]
    else:
        cut = int(np.abs(counts - total / 2).argmin())
        names = [f"{dose.name} {sign} {labels[cut]}" for sign in "≤>"]
        sizes, edges = np.array([counts[cut], total - counts[cut]]), points[cut : cut + 1]
    usable = len(names) <= MOST_GROUPS and sizes.min() >= max(cells.threshold, 1)
    return (names, edges) if usable else ([], points[:0])


def _levels(column: Column, counts: np.ndarray, cells: SmallCells) -> list[Line]:
    rare = np.zeros(len(counts), bool)
    rare[np.argsort(-counts[:, 0], kind="stable")[MOST_LEVELS:]] = len(counts) > MOST_LEVELS + 1
    pooled = cells.concealed(counts[:, :1], rare)
    hidden = cells.concealed(counts, pooled)
    totals = np.maximum(counts.sum(0), 1)

    def line(level: Any, found: np.ndarray, by_group: bool) -> Line:
        shown = [Cell(round(n), round(n / total, 4)) for n, total in zip(found, totals, strict=True)]
        return Line(column.name, level, tuple(shown if by_group else shown[:1] + [Cell()] * len(shown[1:])))

    if pooled.all():
        return [Line(column.name, None, (Cell(),) * len(totals))]
    if not column.categorical:
        return [line(f"{column.high:g}", counts[1], not hidden.any())]
    lines = [line(column.levels[i], counts[i], not hidden[i]) for i in np.flatnonzero(~pooled)]
    return lines + ([line(OTHER, counts[pooled].sum(0), (hidden == pooled).all())] if pooled.any() else [])


def _number(column: Column, sums: np.ndarray, cells: SmallCells) -> Line:
    counts = sums[0]
    means, squares = sums[1:] / np.maximum(counts, 1)
    spreads = np.sqrt(np.clip(squares - means**2, 0, None) * counts / np.maximum(counts - 1, 1))
    shown = [
        Cell(mean=_coarse(column.centre + column.scale * mean, column), sd=_coarse(column.scale * sd, column))
        for mean, sd in zip(means, spreads, strict=True)
    ]
    # Where nearly every row has one value, the mean gives away the others'.
    lone = bool(column.counts) and cells.small(sum(column.counts) - max(column.counts))
    kept = (
        0 if lone or cells.small(counts[0]) else 1 if counts.min() < max(cells.threshold, 1) else len(shown)
    )
    return Line(
        column.name, None, (*shown[:kept], *[Cell()] * (len(shown) - kept)), max(0, _decimals(column))
    )


def _decimals(column: Column) -> int:
    """To the third digit of the column's spread, since further digits would give back counts."""
    return 2 - int(np.floor(np.log10(column.scale)))


def _coarse(value: float, column: Column) -> float:
    return round(float(value), _decimals(column))


def kept_and_dropped(table: Table, shown: Baseline, cells: SmallCells) -> pd.DataFrame:
    """Means or shares among the rows kept and those dropped for missing values. Suppressed ones are NaN."""
    dropped, frame = incomplete_rows(table), table.comparison_frame()
    columns = {column.name: column for column in table.layout.columns}
    public = {(line.column, line.level) for line in shown.lines if line.cells[0] != Cell()}
    if len(shown.groups) > 1:
        treatment = table.layout.treatment
        public |= {(treatment.name, level) for level in (*treatment.levels, f"{treatment.high:g}")}
    records = []
    for name, lines in frame.groupby("column", sort=False) if not cells.small(dropped) else ():
        column, total = columns[name], int(lines["dropped_rows"].iloc[0])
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
        for line, hide in zip(lines.itertuples(), hidden, strict=True):
            kept, other = (
                round(value, 3) if column.discrete else _coarse(value, column)
                for value in (line.kept_mean, np.nan if hide else line.dropped_mean)
            )
            gap = np.nan if hide else round(line.standardised_difference, 2)
            records.append((name, line.level, "share" if column.discrete else "mean", kept, other, gap, hide))
    names = ["column", "level", "statistic", "kept", "dropped", "standardised_difference", "suppressed"]
    return pd.DataFrame(records, columns=names, dtype=object)
