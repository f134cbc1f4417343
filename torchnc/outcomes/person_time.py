"""From counts and person-time to rates, each weighted by its person-time.

Sums of the rate then depend only on the total count and time at each value of the other columns, so people and
their tabulated cells give the same equations.
"""

import torch
from torch import Tensor

from torchnc.core.columns import COPIES, FIRST, SAMPLE, WEIGHT, Layout
from torchnc.core.processes import Processes

_SHORTEST = 1e-12
"""Of the mean person-time. Decoding could round a shorter one to nothing."""


def as_rates(table: Tensor, layout: Layout, processes: Processes) -> Tensor:
    """The rows that are fitted. Their outcome is the count that the mean person-time would give."""
    if layout.rates is None:
        return table
    count = layout.outcome
    time = layout.person_time
    assert time is not None
    values = table.clone()
    times = _times(values, layout)
    rates = (values[:, count.index] * count.scale + count.centre) / times
    if layout.rates.piece:
        values, rates, times = _in_pieces(values, rates, times, layout)
    values[:, count.index] = (rates * time.centre - count.centre) / count.scale
    values[:, time.index] = (times - time.centre) / time.scale
    _weigh(values, times, processes)
    return values


def _weigh(values: Tensor, times: Tensor, processes: Processes) -> None:
    """Multiply the weights by `times`, in place. Each table's total stays as it was."""
    first = (values[:, SAMPLE] == FIRST).long()
    weights = torch.stack([values[:, WEIGHT], values[:, WEIGHT] * times], dim=1)
    own = weights.new_zeros(2, 2).index_add_(0, first, weights)
    before, after = torch.stack(processes.gather(own)).sum(0).T
    values[:, WEIGHT] = weights[:, 1] * (before / after)[first]


def _times(values: Tensor, layout: Layout) -> Tensor:
    time = layout.person_time
    assert time is not None
    return (values[:, time.index] * time.scale + time.centre).clamp_min(_SHORTEST * time.centre)


def _in_pieces(values: Tensor, rates: Tensor, times: Tensor, layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """Each large cell as two rows of many copies, whose rates lie on either side of its own.

    Their spread is what chance gives to pieces of that length, so that tuning, tests and standard errors find the
    evidence of people and not of a few rows.
    """
    assert layout.rates is not None
    pairs = (times / (2 * layout.rates.piece)).round()
    pieces = (2 * pairs).clamp_min(1)
    # The cell's own departure from the model is one piece's worth of the noise.
    spread = (layout.rates.dispersion * rates.clamp_min(0) * (pieces - 1) / times).sqrt()
    source = torch.repeat_interleave(1 + (pairs > 0))
    second = torch.cat([source.new_zeros(1, dtype=torch.bool), source.diff() == 0])[: len(source)]
    values = values[source]
    values[:, [WEIGHT, COPIES]] *= pairs.clamp_min(1)[source, None]
    sides = torch.where(second, 1.0, -1.0)
    return values, rates[source] + sides * spread[source], (times / pieces)[source]
