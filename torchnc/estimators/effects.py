"""Every effect is an average of the bridge. This module chooses the rows and their weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnc.core.columns import SAMPLE, SECOND, WEIGHT, Column
from torchnc.core.errors import DataError
from torchnc.core.rows import BlockFunction, Rows
from torchnc.estimators.features import jumps_at_zero, unexposed
from torchnc.estimators.plan import PILOT_ROWS
from torchnc.estimators.stages import Stages, tuning_rule
from torchnc.estimators.terms import INTERCEPT, with_penalties
from torchnc.kernels.basis import Equals, Linear
from torchnc.kernels.landmarks import principal_features
from torchnc.solvers import Functional, Nystrom, Term

# The regressions on a dose or a few modifiers are exact at a low rank, whichever solver the study uses.
_SMOOTHER = Nystrom(rank=512, tolerance=1e-13)
_EMBEDDING_FEATURES = 64


@dataclass(frozen=True)
class Question:
    """The mean outcome at each dose, within each group. All values are encoded. Doses vary fastest."""

    doses: tuple[float, ...]
    conditions: tuple[Column, ...] = ()
    """The modifiers, and for an effect on the treated the treatment, that define the groups."""
    groups: tuple[tuple[float, ...], ...] = ((),)
    """Each group's value of each condition."""
    population: Rows | None = None
    population_clusters: int = 0


def functional(stages: Stages, question: Question) -> Functional:
    """The question as a functional of stage 2's function."""
    plan, layout = stages.plan, stages.plan.layout
    rows = stages.samples.whole if question.population is None else question.population
    tensor = rows.machine.tensor
    which = torch.arange(len(question.groups), device=rows.machine.device).repeat_interleave(
        len(question.doses)
    )
    grid = _points(question.conditions, question.groups, rows)[which]
    grid[:, layout.treatment.index] = tensor(question.doses).repeat(len(question.groups))
    observed = stages.observed(rows)
    grid = observed.complete(grid)
    columns = {layout.treatment.index, *(column.index for column in question.conditions)}
    if plan.model.method == "instrumental":
        columns |= set(range(layout.width, grid.shape[1]))
    return Functional(observed, _weights(stages, question, rows), which, frozenset(columns), grid)


def _weights(stages: Stages, question: Question, rows: Rows) -> BlockFunction:
    """Maps a block to each group's ω, (b, groups): a subgroup's mean, smoothed over continuous conditions."""
    exact = [i for i, column in enumerate(question.conditions) if column.discrete]
    smooth = [column for column in question.conditions if not column.discrete]
    keys = [tuple(group[i] for i in exact) for group in question.groups]
    subgroups = list(dict.fromkeys(keys))
    flags = Equals(tuple(question.conditions[i].index for i in exact), rows.machine.tensor(subgroups))
    lacks_proxy = stages.samples.two_tables and question.population is None

    def member(block: Tensor) -> Tensor:
        return flags(block) * (block[:, SAMPLE, None] != SECOND) if lacks_proxy else flags(block)

    totals = rows.sum(lambda block: block[:, WEIGHT] @ member(block), len(subgroups))
    if not bool((totals > 0).all()):
        empty = zip((question.conditions[i] for i in exact), subgroups[int(totals.argmin())], strict=True)
        cell = " and ".join(
            f"{c.name} = {c.levels[int(v)]!r}"
            if c.categorical
            else f"{c.name} = {v * c.scale + c.centre:.6g}"
            for c, v in empty
        )
        raise DataError(f"No row has {cell}. Ask only for values that occur, as lists in given.")
    place = rows.machine.tensor([subgroups.index(key) for key in keys], torch.long)
    if not smooth:
        return lambda block: (member(block) / totals)[:, place]
    points = _points(question.conditions, question.groups, rows)

    def smoother(k: int) -> BlockFunction:
        subgroup = rows.where(lambda block: member(block)[:, k] > 0)
        return _smoother(stages, question.conditions, subgroup, points[place == k])

    smoothers = [smoother(k) for k in range(len(subgroups))]
    order = place.argsort(stable=True).argsort()
    return lambda block: torch.cat([s(block) for s in smoothers], dim=1)[:, order] * member(block)[:, place]


def _smoother(stages: Stages, conditions: Sequence[Column], rows: Rows, points: Tensor) -> BlockFunction:
    """The weights by which a regression on the continuous conditions predicts at `points`.

    Its penalty is tuned to predict features of the columns that the effect averages over.
    """
    plan, machine = stages.plan, rows.machine
    model, smooth = plan.model, [column for column in conditions if not column.discrete]
    terms: tuple[Term, ...] = (Term("kernel", plan.kernels.on(smooth)),)
    if model.name == "linear":
        terms = (INTERCEPT, Term("linear", (Linear.of(smooth, machine.device),), 0.0))
    elif model.name == "flexible":
        dose = plan.layout.treatment
        jump = (
            [Term("exposed", (unexposed(dose, machine.device),))]
            if dose in smooth and jumps_at_zero(dose)
            else []
        )
        terms = (INTERCEPT, *terms, *jump)
    given = model.penalties.get("embedding")
    if isinstance(given, Mapping):
        given = given.get("treated" if plan.layout.treatment in smooth else "modifiers")
    others = plan.kernels.on([column for column in model.averaged(plan.layout) if column not in conditions])
    targets = principal_features(
        others, rows.sample(PILOT_ROWS, model.seed), _EMBEDDING_FEATURES, 1e-4, machine
    )[0]
    system = _SMOOTHER.prepare(with_penalties(terms, given, "embedding"), rows, targets, model.seed)
    return system.representer(Functional.at(points, rows), system.tune(tuning_rule(plan)).penalties).function


def _points(conditions: Sequence[Column], groups: Sequence[tuple[float, ...]], rows: Rows) -> Tensor:
    """A row in the table's layout for each group, with the conditions set and zeros elsewhere."""
    points = rows.machine.tensor(0.0).new_zeros(len(groups), rows.values.shape[1])
    for place, column in enumerate(conditions):
        points[:, column.index] = rows.machine.tensor([group[place] for group in groups])
    return points
