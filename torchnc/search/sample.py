"""The rows that are searched."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torchnc.core.columns import Column, Groups
from torchnc.core.random import keyed_uniform
from torchnc.core.rows import PILOT_ROWS, Rows
from torchnc.core.threads import shared
from torchnc.core.transfers import HOST, on_host
from torchnc.search.axes import Axis

_ROWS_A_ROOT = 128
"""The bias from a pattern that m rows cannot show falls as 1/m, and a standard error as 1/√n. So this many times √n
rows are searched."""
_MOST_ENTRIES = 2**25
_HOST_ENTRIES = 2**20
"""The host searches a smaller sample in less time than the device would spend on waits."""
_LARGE_GROUP = 32
"""A sample of rows leaves too little of smaller groups, so those are drawn whole."""


def sample_of(rows: Rows, seed: int) -> Rows:
    """Held whole by every process, with any derived columns stored."""
    most = min(_MOST_ENTRIES, rows.machine.budget / 128) / rows.values.shape[1]
    size = max(int(min(_ROWS_A_ROOT * rows.weight**0.5, most)), PILOT_ROWS)
    groups = rows.groups
    if groups is not None and size < min(rows.count, _LARGE_GROUP * groups.count):
        share = size / rows.count
        rows = rows.where(lambda block: keyed_uniform(block[:, groups.column], seed, "search") < share)
        size = rows.count
    values = rows.sample(size, seed)
    machine = rows.machine.alone
    if values.numel() <= _HOST_ENTRIES:
        machine = replace(machine, device=HOST)
        (values,) = on_host(values)
    if groups is None:
        return Rows.of(values, machine)
    present, codes = values[:, groups.column].unique(return_inverse=True)
    values[:, groups.column] = codes
    return replace(Rows.of(values, machine), groups=Groups(groups.column, len(present)))


def axes_of(sample: Rows, columns: Sequence[Column]) -> list[Axis]:
    """For the columns that vary in the sample."""
    (pilot,) = on_host(sample.sample(PILOT_ROWS, 0))
    axes = shared(partial(Axis.of, sample=sample.values, pilot=pilot.numpy()), columns, sample.machine.device)
    return [axis for axis in axes if axis.distinct > 1]
