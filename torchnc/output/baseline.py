"""Who was studied: each column overall and by treatment, and the rows kept beside those dropped."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnc.core.columns import COPIES, DATE, SLACK, WEIGHT, Column
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.sentences import Name, say
from torchnc.core.values import is_word, spelt
from torchnc.output.disclosure import SmallCells
from torchnc.output.flow import incomplete_rows
from torchnc.output.withholding import plain_rows
from torchnc.study.study import Study
from torchnc.tables import Table, encode_value
from torchnc.tables.names import flag_name

MOST_GROUPS, MOST_LEVELS = 6, 8
"""As many columns, and levels of one column, as a printed table has room for."""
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


def baseline(study: Study, doses: list[Any], cells: SmallCells) -> Baseline:
    """Every process must call it."""
    rows, layout = plain_rows(study), study.table.layout
    names, edges = _groups(rows, layout.treatment, doses, cells)

    def members(block: Tensor) -> Tensor:
        group = torch.searchsorted(edges, block[:, layout.treatment.index].contiguous())
        inside = group[:, None] == torch.arange(len(names), device=block.device)
        return torch.cat([block.new_ones(len(block), 1), inside], dim=1)

    sizes = rows.sum(lambda block: block[:, COPIES] @ members(block)).cpu().numpy()
    flags = {column.name: column for column in layout.covariates}
    lines: list[Line] = []
    for column in filter(None, (layout.outcome, layout.event, layout.person_time, *layout.columns[1:])):
        absent = study.workspace.samples.two_tables and column in layout.nc_outcome
        if absent or (column is layout.treatment and column.discrete and names):
            continue
        flag = flags.get(flag_name(column.name)) if column.name in study.table.fills else None

        def known(block: Tensor, flag: Column | None = flag) -> Tensor:
            return members(block) * (1 if flag is None else block[:, flag.index, None] < 0)

        lines += (
            _levels(column, rows, known, cells) if column.discrete else [_number(column, rows, known, cells)]
        )
    groups = tuple(zip(("All", *names), map(round, sizes), strict=True))
    roles = study.table.roles
    return Baseline(groups, tuple(lines), bool(roles.sampling_weights), bool(roles.frequency_weights))


def _groups(rows: Rows, dose: Column, doses: list[Any], cells: SmallCells) -> tuple[list[str], Tensor]:
    """The treatment's levels, or else the two sides of the dose that divides the rows most evenly."""
    labels = list(dose.levels or dose.values) if dose.discrete else doses
    points = rows.machine.tensor([encode_value(dose, label) for label in labels]) + SLACK
    below = rows.sum(lambda b: b[:, COPIES] @ (b[:, dose.index, None] <= points).double(), len(labels))
    counts, total = below.cpu().numpy(), float(rows.sum(lambda block: block[:, COPIES].sum()))
    if dose.discrete:
        names = [str(x) if is_word(x) else say(Name(dose.name), f" = {spelt(x)}") for x in labels]
        sizes, edges = np.diff(counts, prepend=0), points[:-1]
    else:
        cut = int(np.abs(counts - total / 2).argmin())
        names = [say(Name(dose.name), f" {sign} {spelt(labels[cut])}") for sign in "≤>"]
        sizes, edges = np.array([counts[cut], total - counts[cut]]), points[cut : cut + 1]
    usable = len(names) <= MOST_GROUPS and sizes.min() >= max(cells.threshold, 1)
    return (names, edges) if usable else ([], points[:0])


def _levels(column: Column, rows: Rows, members: BlockFunction, cells: SmallCells) -> list[Line]:
    def sums(block: Tensor) -> Tensor:
        x, values = block[:, column.index], block[:, [COPIES, WEIGHT], None] * members(block)[:, None]
        codes = x.long() if column.categorical else (x > 0).long()
        return block.new_zeros(len(column.levels) or 2, *values.shape[1:]).index_add_(0, codes, values)

    both = rows.sum(sums).cpu().numpy()
    counts, totals = both[:, 0], both[:, 1].sum(0).clip(1e-300)
    rare = np.zeros(len(counts), bool)
    rare[np.argsort(-counts[:, 0], kind="stable")[MOST_LEVELS:]] = len(counts) > MOST_LEVELS + 1
    pooled = cells.concealed(counts[:, :1], rare)
    hidden = cells.concealed(counts, pooled)

    def line(level: Any, found: np.ndarray, by_group: bool) -> Line:
        shares = found[1] / totals
        shown = [Cell(round(n), round(share, 4)) for n, share in zip(found[0], shares, strict=True)]
        if not by_group:
            return Line(column.name, level, (shown[0], *[Cell()] * len(shown[1:])))
        return Line(column.name, level, tuple(shown), difference=_difference(shares, shares * (1 - shares)))

    if pooled.all():
        return [Line(column.name, None, (Cell(),) * len(totals))]
    if not column.categorical:
        return [line(f"{column.high:g}", both[1], not hidden.any())]
    lines = [line(column.levels[i], both[i], not hidden[i]) for i in np.flatnonzero(~pooled)]
    return lines + ([line(OTHER, both[pooled].sum(0), (hidden == pooled).all())] if pooled.any() else [])


def _number(column: Column, rows: Rows, members: BlockFunction, cells: SmallCells) -> Line:
    # Where nearly every row has one value, such as a count of 0, the mean gives away the others'. Where nearly every
    # row has one of two, the mean and the standard deviation do so together.
    usual = [column.values[i] for i in np.argsort(column.counts)[::-1][:2]] or [0.0]

    def sums(block: Tensor) -> Tensor:
        x, copies, weights = block[:, column.index], block[:, COPIES], block[:, WEIGHT]
        first, second = (
            (x - (value - column.centre) / column.scale).abs() > SLACK for value in (usual * 2)[:2]
        )
        parts = [copies, copies * first, copies * first * second, *(weights * x**power for power in range(4))]
        return torch.stack(parts) @ members(block)

    counts, unusual, rare, *powers = rows.sum(sums).cpu().numpy()
    telling, dates = bool(cells.small(rare).any()), column.unit == DATE
    means, squares, cubes = powers[1:] / powers[0].clip(1e-300)
    variances = np.clip(squares - means**2, 0, None)
    skewed = (
        abs(cubes[0] - 3 * means[0] * variances[0] - means[0] ** 3) > _SKEWED * variances[0] ** 1.5 + SLACK
    )
    variances *= counts / np.maximum(counts - 1, 1)
    quartiles = _quartiles(column, rows, members) if skewed or telling or dates else [()] * len(counts)
    shown = [
        Cell(
            None,
            None,
            _coarse(column.centre + column.scale * mean, column),
            _coarse(column.scale * sd, column),
            *ends,
        )
        for mean, sd, ends in zip(means, np.sqrt(variances), quartiles, strict=True)
    ]
    shown = [replace(cell, mean=None, sd=None) for cell in shown] if telling else shown
    few = cells.small(unusual) | (counts < max(cells.threshold, 1))
    kept = 0 if few[0] else 1 if few.any() else len(shown)
    difference = None if few.any() else _difference(means, variances)
    padded = (*shown[:kept], *[Cell()] * (len(shown) - kept))
    return Line(column.name, None, padded, max(0, _decimals(column)), difference, dates)


def _quartiles(column: Column, rows: Rows, members: BlockFunction) -> list[tuple[float, ...]]:
    """Each group's median and quartiles, among values rounded to three digits or as finely as the means are."""

    def tally(block: Tensor) -> pd.DataFrame:
        x = block[:, column.index].cpu().numpy()
        raw = np.where(np.abs(x + column.centre / column.scale) < SLACK, 0, x * column.scale + column.centre)
        step = 10 ** np.minimum(np.floor(np.log10(np.abs(raw) + (raw == 0))) - 2, -_decimals(column))
        weights = (block[:, WEIGHT, None] * members(block)).cpu().numpy()
        return pd.DataFrame(weights).groupby(np.rint(raw / step) * step).sum()

    own = pd.concat(rows.each(tally)).groupby(level=0).sum()
    sums = pd.concat(rows.machine.processes.gather(own)).groupby(level=0).sum().cumsum()
    return [
        tuple(
            float(f"{(below >= (share - SLACK) * below.iloc[-1]).idxmax():.12g}")
            for share in (0.5, 0.25, 0.75)
        )
        for _, below in sums.items()
    ]


def _difference(means: np.ndarray, variances: np.ndarray) -> float | None:
    """Of the second group from the first, in pooled standard deviations. Of more groups, the largest."""
    if len(means) < 3:
        return None
    gaps, spreads = means[1:] - means[1:, None], np.sqrt((variances[1:] + variances[1:, None]) / 2)
    sizes = np.divide(gaps, spreads, out=np.where(np.abs(gaps) > SLACK, np.nan, 0.0), where=spreads > SLACK)
    return round(float(sizes[0, 1] if len(means) == 3 else sizes.max()), 2)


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
