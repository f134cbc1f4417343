"""What each column of an encoded table holds.

An encoded table is one float64 matrix. Its first columns are bookkeeping, and the user's follow.
"""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

WEIGHT = 0
"""The row's weight in every sum: frequency weight times sampling weight (the latter scaled to mean 1)."""
COPIES = 1
"""The frequency weight alone: how many independent rows this one stands for."""
POSITION = 2
"""The row's position in the whole table, across processes."""
CLUSTER = 3
"""The cluster's code, from 0; without clusters, the position."""
SAMPLE = 4
"""Which stages the row serves: `BOTH`, `FIRST` (it has no outcome) or `SECOND` (it has no W)."""
RESERVED = 5
"""The bookkeeping columns in all."""

BOTH = 0
FIRST = 1
SECOND = 2

MAX_LISTED_VALUES = 50
"""A numeric column with at most this many distinct values has them listed in `Column.values`."""
DENSE_LEVELS = 16
"""Beyond this many levels, indexed sums are faster than a column of flags for each."""
MOST_DENSE_LEVELS = 200
"""The treatment and W get a column for each level in every block, and in each interaction."""
HANDFUL = 10
"""A dose with at most this many values may be a coded band, so a note and a report count its rows at each."""
SLACK = 1e-9
"""Encoding rounds a value by less than this."""

Label = str | int | float | bool

# The units of dates, which are held as seconds from 1970, of durations, and of years held as their numbers.
DATE = "date"
SECONDS = "seconds"
YEAR = "calendar year"


@dataclass(frozen=True)
class Column:
    """One of the user's columns. Statistics are weighted, in raw units, and cover every process's rows.

    A number is stored as (value - centre) / scale. A categorical column is stored as its level's
    place in `levels`, with centre 0 and scale 1.
    """

    name: str
    index: int
    centre: float = 0.0
    scale: float = 1.0
    levels: tuple[Label, ...] = ()
    low: float = 0.0
    high: float = 0.0
    values: tuple[float, ...] = ()
    """A number's distinct values in rising order, if there are few."""
    counts: tuple[float, ...] = ()
    """The total weight of each of `levels`, or of each of `values`."""
    zero_share: float = 0.0
    """The share of the weight on rows where a number is exactly 0."""
    unit: str = ""
    """`DATE`, `SECONDS`, `YEAR`, or the unit that the source wrote after each number. Empty for plain numbers."""
    censored: int | None = None
    """In an event column, the place of the level that means censored. None if no row is."""
    single: bool = False
    """Whether the source held the numbers in single precision, so that a question's are rounded to it too."""

    @property
    def categorical(self) -> bool:
        return bool(self.levels)

    @property
    def discrete(self) -> bool:
        """Whether nothing lies between the column's values: it has levels, or is a flag."""
        return self.categorical or len(self.values) == 2


@dataclass(frozen=True)
class Groups:
    """Those within which a fit compares rows."""

    column: int
    """It holds each row's group, from 0."""
    count: int

    def codes(self, block: Tensor) -> Tensor:
        return block[:, self.column].long()


@dataclass(frozen=True)
class Way:
    """One division of the rows into units, within each of which they are summed for a standard error."""

    column: int
    """It holds each row's unit, from 0."""
    count: int
    sign: int = 1
    """It is −1 for the rows that two other ways have both counted."""
    clock: int | None = None
    """For a series, the column of each unit's time. It rises with the code, and units 1 apart are unrelated."""


@dataclass(frozen=True)
class Dependence:
    """That of rows which do not fall into independent clusters of whole groups."""

    ways: tuple[Way, ...]
    absorbed: int = 0
    """What fixed effects add to the degrees of freedom that the terms spend. Those within clusters do not count."""
    lags: int | None = None
    """For a series."""
    apart: bool = False
    """Whether each of the user's clusters is a series of its own."""


@dataclass(frozen=True)
class Entry:
    """Where a row says when its follow-up began, if some began late."""

    column: int
    """It holds that time, encoded as the outcome is. A row that was followed from the start has an earlier one."""
    weight: int
    """It holds the inverse of the row's chance of lasting until then, which is a factor of its weight."""
    earliest: float
    """In the outcome's units."""


@dataclass(frozen=True)
class Rates:
    """How counts and person-time become rows of rates."""

    piece: float = 0.0
    """If the rows are tabulated cells, the person-time that counts as one person's. Otherwise 0."""
    dispersion: float = 1.0
    """The variance of a cell's count over its mean."""


@dataclass(frozen=True)
class Layout:
    """The columns of an encoded table, by role. Instruments are held in `nc_treatment`."""

    outcome: Column
    treatment: Column
    nc_treatment: tuple[Column, ...]
    nc_outcome: tuple[Column, ...]
    covariates: tuple[Column, ...]
    """Every covariate, the modifiers among them."""
    modifiers: tuple[Column, ...]
    width: int
    """The number of columns in the matrix, bookkeeping included."""
    clusters: int = 0
    """The number of clusters; 0 when rows are independent. Of two ways it is the fewer, and a series has blocks."""
    event: Column | None = None
    """If the outcome is a time: what ended it."""
    person_time: Column | None = None
    groups: Groups | None = None
    rates: Rates | None = None
    """With `person_time`. A study saved in format 2 has none, and its rate is a ratio of two means."""
    aside: tuple[Column, ...] = ()
    """Negative controls that no model reads, with the flags for their missing values. They only check the analysis."""
    dependence: Dependence | None = None
    entry: Entry | None = None

    @property
    def ways(self) -> tuple[Way, ...]:
        """Empty when rows are independent."""
        if self.dependence is not None:
            return self.dependence.ways
        return (Way(CLUSTER, self.clusters),) if self.clusters else ()

    @property
    def clumps(self) -> tuple[Way, ...]:
        """The same with a series in blocks, for work that needs only a rough variance."""
        return tuple(way if way.clock is None else Way(CLUSTER, self.clusters) for way in self.ways)

    @property
    def columns(self) -> tuple[Column, ...]:
        return (self.outcome, self.treatment, *self.nc_treatment, *self.nc_outcome, *self.covariates)

    def as_stored(self) -> "Layout":
        """With each role's columns in the matrix's order, which is that of their names, and not as they were listed.

        Models are given this one, so that no answer depends on the listing.
        """
        roles = ("nc_treatment", "nc_outcome", "covariates", "modifiers", "aside")
        ordered: dict[str, Any] = {
            role: tuple(sorted(getattr(self, role), key=lambda column: column.index)) for role in roles
        }
        return replace(self, **ordered)
