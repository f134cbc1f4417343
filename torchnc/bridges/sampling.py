"""Dividing the rows between the stages, and checking that the parts are alike."""

from dataclasses import replace

import torch

from torchnc.core.columns import CLUSTER, COPIES, FIRST, SAMPLE, SECOND, WEIGHT, Layout
from torchnc.core.errors import DataError, DataWarning, TooFewRowsError, warn
from torchnc.core.machine import Machine
from torchnc.core.ordering import in_own_order
from torchnc.core.random import keyed_uniform
from torchnc.core.rows import Rows
from torchnc.core.samples import Samples
from torchnc.core.validation import Share, checked
from torchnc.features.linear import few_levels
from torchnc.kernels.basis import Linear
from torchnc.outcomes.entry import with_entry_weights
from torchnc.outcomes.person_time import as_rates
from torchnc.outcomes.tabulation import rates_of
from torchnc.tables import Table
from torchnc.tables.limits import MIN_ROWS

# Two tables differ when a column's mean, or the log of its variance, moves this far beyond chance.
_MEAN_GAP = 0.2
_LOG_VARIANCE_GAP = 0.5
_CHANCE = 4.0


def samples_of(
    table: Table, machine: Machine, split: float | bool | None, two_tables: bool, seed: int
) -> tuple[Table, Samples]:
    """The table in its own order with each row's stage marked, and the rows of each stage."""
    table = replace(table, values=in_own_order(table.values, table.layout, machine))
    if table.layout.person_time is not None:
        table = _of_rates(table, machine, bool(split))
    if split:
        table = _split(table, 0.5 if split is True else checked(Share, split, "split"), seed)
    whole = fitted_rows(table.values, table.layout, machine)
    samples = Samples.of(whole, bool(split) or two_tables, two_tables)
    fewest = min(samples.first.weight, samples.second.weight)
    if split and fewest < MIN_ROWS:
        raise TooFewRowsError(
            f"Too few rows: the split leaves one stage {fewest:.0f}, and each needs {MIN_ROWS}. Leave it out."
        )
    if two_tables and (names := _differing(samples, table.layout)):
        message = (
            f"The two tables differ in the distribution of {', '.join(map(repr, names[:6]))}. Intervals "
            "assume one population, and may be too narrow. Give sampling weights that make the tables alike."
        )
        warn(message, DataWarning)
        table = replace(table, warnings=(*table.warnings, message))
    return table, samples


def fitted_rows(values: torch.Tensor, layout: Layout, machine: Machine) -> Rows:
    values = with_entry_weights(as_rates(values, layout, machine.processes), layout)
    return replace(Rows.of(values, machine), groups=layout.groups)


def _of_rates(table: Table, machine: Machine, split: bool) -> Table:
    rates = rates_of(table.values, table.layout, machine)
    table = replace(table, layout=replace(table.layout, rates=rates))
    if not rates.piece:
        return table
    if split:
        raise DataError("The rows are tabulated cells, whose people cannot be divided. Leave out split.")
    note = (
        "No two rows have the same treatment, controls and covariates, so they were read as tabulated cells. A "
        f"count's variance was estimated at {rates.dispersion:.1f} times its mean."
    )
    return replace(table, notes=(*table.notes, note))


def _split(table: Table, share: float, seed: int) -> Table:
    """A cluster goes to one stage whole. The copies that a row stands for are divided like separate rows."""
    values = table.values
    draws = keyed_uniform(values[:, CLUSTER], seed, "split")
    if table.layout.clusters or bool((values[:, COPIES] == 1).all()):
        values[:, SAMPLE] = FIRST + (SECOND - FIRST) * (draws >= share)
        return table
    from scipy.stats import binom  # Slow to import, and needed nowhere else.

    copies = values[:, COPIES]
    first = values.new_tensor(binom.ppf(1 - draws.numpy(), copies.numpy(), share))
    kept = torch.stack([first, copies - first], dim=1).flatten()
    pairs = values.repeat_interleave(2, dim=0)
    pairs[:, WEIGHT] *= kept / pairs[:, COPIES]
    pairs[:, COPIES] = kept
    pairs[0::2, SAMPLE] = FIRST
    pairs[1::2, SAMPLE] = SECOND
    return replace(table, values=pairs[kept > 0])


def _differing(samples: Samples, layout: Layout) -> list[str]:
    columns = {c.index: c for c in few_levels((layout.treatment, *layout.nc_treatment, *layout.covariates))}
    basis = Linear.of(columns.values(), samples.whole.machine.device)

    def moments(rows: Rows) -> tuple[torch.Tensor, torch.Tensor]:
        sums = rows.sum(lambda b: torch.stack([b[:, WEIGHT] @ basis(b) ** power for power in (1, 2)]))
        return sums[0] / rows.weight, sums[1] / rows.weight - (sums[0] / rows.weight) ** 2

    (mean, variance) = moments(samples.first)
    (other_mean, other_variance) = moments(samples.second)
    chance = _CHANCE * (1 / samples.first.weight + 1 / samples.second.weight) ** 0.5
    moved = (mean - other_mean).abs() > (_MEAN_GAP + chance) * ((variance + other_variance) / 2).sqrt()
    spread = (variance / other_variance).log().abs() > _LOG_VARIANCE_GAP + 2 * chance
    found = zip(map(columns.__getitem__, basis.columns), moved.tolist(), spread.tolist(), strict=True)
    return list(dict.fromkeys(c.name for c, far, wide in found if far or (wide and not c.discrete)))
