"""The linear parts of a bridge, and the functions of (D, X, Z) against which its residuals are tested."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchnc.core.blocks import beside
from torchnc.core.columns import Column
from torchnc.core.machine import Machine
from torchnc.core.sandwich import paired
from torchnc.core.transfers import on_device, on_host
from torchnc.features.families import some_of
from torchnc.features.linear import few_levels, jumps_at_zero, linear, unexposed
from torchnc.kernels.basis import Basis, Computed, Equals, Interaction, Linear, Stack
from torchnc.kernels.fused import side_by_side
from torchnc.kernels.splines import Quantiles
from torchnc.plans.plan import Plan

# Each probe costs a degree of freedom, and so some power: the most columns of Z with curves, and features in
# products.
_CURVED_PROXIES = 3
_CROSSED = 4

MOST_LEVELS = 32
"""Of a column of Z. A robust set costs the cube of their number, and each of them some power."""
_FARTHEST = 2.5
"""Scores are cut off here, so that a few rows cannot decide the test."""
_MOST_MODIFIED = 64
"""With more products than this, those with the modifiers are held as fitted."""


def exogenous(plan: Plan, device: torch.device) -> tuple[Basis, ...]:
    """The linear terms that stand for themselves in both stages."""
    dose = Linear.of(plan.spec.exposures, device)
    return dose, *_modified(dose, plan, device), *linear(plan.layout.covariates, device)


def linear_proxies(plan: Plan, device: torch.device) -> Basis:
    """W's lines or, with instruments, the treatment's and their products with the modifiers."""
    return _with_products(Linear.of(plan.spec.projected, device), plan, device)


def linear_instruments(plan: Plan, device: torch.device) -> Basis:
    """Z's lines, with only the commonest levels of a column that has many. Any subset of them is valid."""
    parts: list[Basis] = [Linear.of([c for c in plan.spec.instruments if c not in thinned(plan)], device)]
    for column in thinned(plan):
        codes = sorted(range(len(column.levels)), key=lambda code: -column.counts[code])[:MOST_LEVELS]
        parts.append(Equals((column.index,), on_device(codes, device)[:, None]))
    return _with_products(Stack(parts), plan, device)


def instrument_owners(plan: Plan, device: torch.device) -> list[int]:
    """The index of the column behind each of `linear_instruments`, up to its products."""
    whole = Linear.of([c for c in plan.spec.instruments if c not in thinned(plan)], device)
    return [*whole.columns, *(column.index for column in thinned(plan) for _ in range(MOST_LEVELS))]


def thinned(plan: Plan) -> list[Column]:
    return [column for column in plan.spec.instruments if len(column.levels) > MOST_LEVELS]


def probes(plan: Plan, sample: Tensor, machine: Machine) -> dict[str, Basis]:
    """Z's lines, and monomials up to degree 3 in Z's and the dose's normal scores."""
    (host,) = on_host(sample)

    def scores(columns: Sequence[Column]) -> Basis:
        found = [Quantiles.of(host, column.index) for column in columns if not column.discrete]
        return Stack([q.spline(q.normal_scores()[:, None], machine) for q in found if len(q.knots) > 2])

    def flags(columns: Sequence[Column]) -> Basis:
        return Linear.of([column for column in few_levels(columns) if column.discrete], machine.device)

    exposures = plan.spec.exposures
    numbers = [c for c in plan.spec.instruments if not c.discrete]
    jumps = Stack([unexposed(column, machine.device) for column in exposures if jumps_at_zero(column)])
    parts = [scores(exposures), scores(numbers[:_CURVED_PROXIES]), jumps]
    parts += [flags(exposures), flags(plan.spec.instruments)]
    whole = side_by_side(parts, machine.device)
    widths = [part.width for part in parts]

    def monomials(values: Tensor) -> tuple[Tensor, Tensor]:
        d, s, jump, dose_flags, z_flags = values.clamp(-_FARTHEST, _FARTHEST).split(widths, dim=1)
        lead = beside(s, z_flags)[:, :_CROSSED]
        doses = beside(d, dose_flags)[:, :2]
        pairs = [s[:, i, None] * lead[:, i + 1 :] for i in range(s.shape[1])]
        crossed = [paired(doses, lead), paired(d**2, lead), paired(doses, s**2)]
        return beside(d, d**2, d**3, jump), beside(s**2, s**3, *pairs, *crossed)

    of_dose, of_proxies = (part.shape[1] for part in monomials(host.new_zeros(1, whole.width)))
    both = Computed(lambda block: beside(*monomials(whole(block))), of_dose + of_proxies)

    found = {
        "dose": some_of(both, range(of_dose), machine),
        "bent_z": some_of(both, range(of_dose, both.width), machine),
    }
    return {"z": linear_instruments(plan, machine.device), **found}


def _with_products(lines: Basis, plan: Plan, device: torch.device) -> Basis:
    return lines if plan.spec.exposures else Stack([lines, *_modified(lines, plan, device)])


def _modified(lines: Basis, plan: Plan, device: torch.device) -> tuple[Basis, ...]:
    modifiers = Linear.of(plan.layout.modifiers, device)
    widest = max(
        Linear.of(columns, device).width for columns in ([plan.layout.treatment], plan.spec.instruments)
    )
    reach = lines.width if plan.spec.exposures else widest
    return (Interaction(lines, modifiers),) if 0 < reach * modifiers.width <= _MOST_MODIFIED else ()
