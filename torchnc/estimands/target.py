"""The target population of an effect: its rows, and the weights that select subgroups of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchnc.core.columns import SAMPLE, SECOND, WEIGHT, Column, Way
from torchnc.core.errors import DataError
from torchnc.core.rows import PILOT_ROWS, BlockFunction, Rows
from torchnc.core.samples import Samples
from torchnc.features.linear import INTERCEPT, jumps_at_zero, unexposed
from torchnc.kernels.basis import Equals, Linear
from torchnc.kernels.landmarks import principal_features
from torchnc.plans.plan import Plan, with_penalties
from torchnc.solvers import Functional, Nystrom, Term


@dataclass(frozen=True)
class Target:
    """One or more groups of the sample, or of another population. All values are encoded."""

    conditions: tuple[Column, ...] = ()
    """The modifiers, and for an effect on the treated the treatment, that define the groups."""
    groups: tuple[tuple[float, ...], ...] = ((),)
    """Each group's value of each condition."""
    population: Rows | None = None
    population_ways: tuple[Way, ...] = ()
    taken: tuple[tuple[float, float], ...] = ()
    """If there are any, only the rows whose dose lies in one of these closed ranges belong."""

    SMOOTHER = Nystrom(rank=512, tolerance=1e-13)
    """Regressions on a dose or a few modifiers are exact at a low rank, whichever solver the study uses."""

    # Features that only tune the smoother's penalty may be coarse.
    EMBEDDING_RANK = 64
    EMBEDDING_TOLERANCE = 1e-4

    def average(self, plan: Plan, samples: Samples, points: int) -> Functional:
        """Each group's mean, `points` times over, with the conditions set and every other column as it is."""
        rows = self.population or samples.whole
        which = torch.arange(len(self.groups), device=rows.machine.device).repeat_interleave(points)
        grid = rows.machine.tensor(0.0).new_zeros(len(self.groups), plan.layout.width)
        columns = [column.index for column in self.conditions]
        for place, index in enumerate(columns):
            grid[:, index] = rows.machine.tensor([group[place] for group in self.groups])
        weights = self._weights(plan, rows, grid, samples.two_tables and self.population is None)
        return Functional(plan.observed(rows), weights, which, frozenset(columns), grid[which])

    def took(self, block: Tensor, treatment: Column) -> Tensor:
        """Whether each row's dose is in the ranges `taken`, (b, 1)."""
        dose = block[:, treatment.index, None]
        return reduce(torch.logical_or, ((dose >= low) & (dose <= high) for low, high in self.taken))

    def _weights(self, plan: Plan, rows: Rows, points: Tensor, lacks_proxy: bool) -> BlockFunction:
        """Maps a block to each group's ω, (b, groups): a subgroup's mean, smoothed over numeric conditions."""
        if not (self.conditions or self.taken or lacks_proxy):
            return lambda block: block.new_full((len(block), 1), 1 / rows.weight)
        exact = [column for column in self.conditions if column.discrete]
        keys = [tuple(v for c, v in zip(self.conditions, g, strict=True) if c.discrete) for g in self.groups]
        subgroups = list(dict.fromkeys(keys))
        flags = Equals(tuple(column.index for column in exact), rows.machine.tensor(subgroups))

        def member(block: Tensor) -> Tensor:
            found = flags(block) * self.took(block, plan.layout.treatment) if self.taken else flags(block)
            return found * (block[:, SAMPLE, None] != SECOND) if lacks_proxy else found

        totals = rows.sum(lambda block: block[:, WEIGHT] @ member(block), len(subgroups))
        if not bool((totals > 0).all()):
            cell = " and ".join(
                f"{c.name} = {repr(c.levels[int(v)]) if c.categorical else f'{v * c.scale + c.centre:.6g}'}"
                for c, v in zip(exact, subgroups[int(totals.argmin())], strict=True)
            )
            if self.taken:
                cell = " and ".join(filter(None, [cell, "a dose in the range of treated_at"]))
            raise DataError(f"No row has {cell}. Ask only for values that occur, as lists in given.")
        place = rows.machine.tensor([subgroups.index(key) for key in keys], torch.long)
        if len(exact) == len(self.conditions):
            return lambda block: (member(block) / totals)[:, place]

        def smoother(k: int) -> BlockFunction:
            return self._smoother(plan, rows.where(lambda block: member(block)[:, k] > 0), points[place == k])

        smoothers = [smoother(k) for k in range(len(subgroups))]
        order = place.argsort(stable=True).argsort()
        return lambda block: torch.hstack([s(block) for s in smoothers])[:, order] * member(block)[:, place]

    def _smoother(self, plan: Plan, rows: Rows, points: Tensor) -> BlockFunction:
        """The weights by which a regression on the numeric conditions predicts at `points`.

        Its penalty is tuned to predict features of the columns that the effect averages over.
        """
        spec = plan.spec
        machine = rows.machine
        treatment = plan.layout.treatment
        rows = replace(rows, groups=None)
        smooth = [column for column in self.conditions if not column.discrete]
        device = machine.device
        terms = _weighting_terms(plan, smooth, device)
        given = spec.penalties.get("embedding")
        if isinstance(given, Mapping):
            given = given.get("treated" if treatment in smooth else "modifiers")
        others = plan.kernels.on([c for c in spec.averaged if c not in self.conditions], device)
        sample = rows.sample(PILOT_ROWS, spec.seed)
        targets, _ = principal_features(
            others, sample, self.EMBEDDING_RANK, self.EMBEDDING_TOLERANCE, machine
        )
        system = self.SMOOTHER.prepare(with_penalties(terms, given, "embedding"), rows, targets, spec.seed)
        return system.representer(
            Functional.at(points, rows), system.tune(spec.model.rule).penalties
        ).predictor()


def _weighting_terms(plan: Plan, columns: Sequence[Column], device: torch.device) -> tuple[Term, ...]:
    """The regression on numeric `columns` whose weights select the rows with given values of them."""
    weighting = plan.spec.model.weighting
    if weighting == "line":
        return INTERCEPT, Term("linear", (Linear.of(columns, device),), 0.0)
    kernel = Term("kernel", plan.kernels.on(columns, device))
    if weighting == "kernel":
        return (kernel,)
    jumps = tuple(unexposed(c, device) for c in columns if c == plan.layout.treatment and jumps_at_zero(c))
    return INTERCEPT, kernel, Term("exposed", jumps)
