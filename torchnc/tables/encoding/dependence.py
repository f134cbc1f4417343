"""Which rows are not independent: those of a cluster in one way or two, or those that are near in time."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from torchnc.core.columns import CLUSTER, Dependence, Groups, Layout, Way
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.tables.cells import Cells
from torchnc.tables.encoding.content import check_numbers
from torchnc.tables.encoding.grouping import varies
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.levels import cluster_codes
from torchnc.tables.limits import MIN_CLUSTERS

_LAGS_A_ROOT = 1.3
"""Lazarus, Lewis, Stock and Watson's (2018) rule, for tests that keep their level."""
_BLOCKS_A_BANDWIDTH = 4
"""A season would pass for the noise of longer blocks, and the search would leave it as confounding."""
_FEWEST_BANDWIDTHS = 5
_LONG_SERIES = 60
"""Times that are enough for the usual lags."""
_BURSTS = 2
"""Times come in bursts if they are this many steps apart on average."""
_YEARS = (1800, 2200)
Coded = tuple[np.ndarray, int]
"""Each row's code, from 0, and how many codes there are."""


@dataclass(frozen=True, eq=False)
class Units:
    """The codes that a table's matrix needs, beyond the user's columns."""

    clusters: Coded | None = None
    groups: Coded | None = None
    second: Coded | None = None
    """The second way of clustering."""
    cells: Coded | None = None
    """The rows that share both clusters, or a series and a time."""
    clock: np.ndarray | None = None
    lags: int | None = None
    apart: bool = False
    nested: bool = True
    """Whether any clusters are of one kind, and hold each group whole."""
    absorbed: int = 0

    @classmethod
    def of(cls, selection: Selection, named: bool) -> Self:
        """The user either `named` the clusters, or left them to follow from any groups."""
        roles = selection.roles
        processes = selection.processes
        groups = _coded(selection, roles.within)
        ways = {name: _coded(selection, name) for name in roles.clusters}
        if roles.entry is not None:  # A person's rows have been joined, so their cluster may be one row.
            ways = {name: way for name, way in ways.items() if way and way[1] < selection.n_rows}
        if roles.time is not None:
            return cls._of_series(selection, next(iter(ways.values()), None), groups, named)
        coded = sorted(filter(None, ways.values()), key=lambda way: way[1])
        for name, way in ways.items():
            _require_clusters(name, way, name == roles.within and not named)

        def held(inner: Coded) -> bool:
            return any(not varies(codes, *inner, processes).any() for codes, _ in coded)

        absorbed = 0 if groups is None or held(groups) else groups[1] - 1
        nested = len(coded) < 2 and not absorbed
        if not nested and (others := _coded(selection, roles.second_within)) and held(others):
            absorbed -= others[1] - 1
        if len(coded) < 2:
            return cls(next(iter(coded), None), groups, nested=nested, absorbed=absorbed)
        first, second = coded
        cells = _numbered(first[0] * second[1] + second[0], processes)
        return cls(first, groups, second, cells, nested=False, absorbed=absorbed)

    @classmethod
    def _of_series(
        cls, selection: Selection, series: Coded | None, groups: Coded | None, named: bool
    ) -> Self:
        """The clusters are then short blocks of time, which serve the search, tuning and the checks."""
        roles = selection.roles
        processes = selection.processes
        assert roles.time is not None
        (part,) = selection.parts
        with processes.together():
            times = check_numbers(roles.time, part.source.cells(roles.time, False), part.source, False)
        own = times.take(part.kept).data.astype(float)
        owners = np.zeros(len(own), int) if series is None else series[0]
        moments, count = _numbered(own, processes)
        keys = owners * count + moments
        every = _distinct(keys, processes)
        if series and not named and len(every) / series[1] >= max(series[1], _LONG_SERIES):
            # A few long series, as of cities, share their weather and their epidemics.
            return cls._of_series(selection, None, groups, named)
        moment = _on_the_calendar(_distinct(own, processes))[every % count]
        same = np.diff(every // count) == 0
        if not same.any():
            where = f" within any value of {roles.clusters[0]!r}" if series else ""
            raise DataError(
                f"Column {roles.time!r} does not change{where}, so there is no series. Leave out time."
            )
        gaps = np.diff(moment)
        step = np.quantile(gaps[same], 0.5, method="lower")
        lags = _usual_lags(moment / step, every // count) if roles.lags is None else roles.lags
        # Times that lie a whole bandwidth apart are unrelated, as are different series.
        steps = np.where(same, gaps / step / (lags + 1), 1).clip(max=1)
        clock = np.r_[0, steps.cumsum()]
        fresh = np.r_[True, steps == 1]
        since = clock - np.maximum.accumulate(clock * fresh)
        blocks = (fresh | (np.diff(np.floor(_BLOCKS_A_BANDWIDTH * since + 1e-9), prepend=0) > 0)).cumsum() - 1
        if clock[-1] + 1 < _FEWEST_BANDWIDTHS:
            raise DataError(
                f"Column {roles.time!r} has too few times for {lags:,} lags: intervals need a series "
                f"{_FEWEST_BANDWIDTHS} times as long. Give a longer series, or fewer lags."
            )
        cells = np.searchsorted(every, keys)
        return cls(
            clusters=(blocks[cells], int(blocks[-1]) + 1),
            groups=groups,
            cells=(cells, len(every)),
            clock=clock[cells],
            lags=lags,
            apart=series is not None,
            nested=False,
        )

    def placed(self, layout: Layout) -> Layout:
        """`layout` with these units, whose columns come last."""
        places = dict(zip(self._columns, range(layout.width, layout.width + 4), strict=False))
        clusters = self.clusters[1] if self.clusters else 0
        ways = [Way(CLUSTER, clusters)]
        if self.second and self.cells:
            ways += [Way(places["second"], self.second[1]), Way(places["cells"], self.cells[1], -1)]
        elif self.cells:
            ways = [Way(places["cells"], self.cells[1], clock=places["clock"])]
        return replace(
            layout,
            width=layout.width + len(places),
            clusters=clusters,
            groups=Groups(places["groups"], self.groups[1]) if self.groups else None,
            dependence=None if self.nested else Dependence(tuple(ways), self.absorbed, self.lags, self.apart),
        )

    def write(self, values: np.ndarray) -> None:
        for place, column in enumerate(self._columns.values(), -len(self._columns)):
            values[:, place] = column

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        coded = {"groups": self.groups, "second": self.second, "cells": self.cells}
        columns = {name: own[0] for name, own in coded.items() if own}
        return columns if self.clock is None else columns | {"clock": self.clock}


def _coded(selection: Selection, name: str | None) -> Coded | None:
    codes, count = selection.clusters(name)
    return None if codes is None else (codes, count)


def _numbered(values: np.ndarray, processes: Processes) -> Coded:
    return cluster_codes("", Cells(values), processes)


def _distinct(values: np.ndarray, processes: Processes) -> np.ndarray:
    return np.unique(np.concatenate(processes.gather(np.unique(values))))


def _usual_lags(times: np.ndarray, series: np.ndarray) -> int:
    """The rule's number of steps or, if the times come in bursts, enough steps to reach that many times.

    The `times` are counted in steps, and sorted within each of their `series`.
    """
    wanted = math.ceil(_LAGS_A_ROOT * len(times) ** 0.5)
    reach = min(wanted, int(np.bincount(series).max()) - 1)
    spans = (times[reach:] - times[:-reach])[series[reach:] == series[:-reach]]
    # A low quantile passes over the spans that hold a break between seasons.
    pace = np.quantile(spans, 0.25) / reach
    return round(wanted * pace) if pace > _BURSTS else wanted


def _on_the_calendar(times: np.ndarray) -> np.ndarray:
    """Days, weeks or months that are written as 20191231, 201952 or 201912 have no gap where a month or a year ends."""
    if (times % 1).any():
        return times
    years, periods = np.divmod(times, 100)
    if _between(years, *_YEARS) and _between(periods, 1, 53):
        return periods + years * (12 if periods.max() <= 12 else max(52, periods.max()))
    if not _between(years // 100, *_YEARS):
        return times
    days = pd.to_datetime(times.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    return times if days.hasnans else days.to_julian_date().to_numpy()


def _between(values: np.ndarray, low: int, high: int) -> bool:
    return bool(values.min() >= low and values.max() <= high)


def _require_clusters(name: str, way: Coded | None, implied: bool) -> None:
    if way is None or (count := way[1]) >= MIN_CLUSTERS:
        return
    if implied:
        raise DataError(
            f"Column {name!r} has only {count} groups, and within needs {MIN_CLUSTERS}. With so few, give it "
            "as a categorical covariate."
        )
    raise DataError(
        f"Column {name!r} has only {count} cluster{'s' if count > 1 else ''}, and intervals need at "
        f"least {MIN_CLUSTERS}. Cluster on a finer unit."
    )
