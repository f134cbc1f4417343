"""From a study's rows to the moments of its candidates."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.clumps import clumps_of
from torchnc.core.columns import COPIES, WEIGHT, Column
from torchnc.core.rows import PILOT_ROWS
from torchnc.core.sandwich import paired, related_sums
from torchnc.core.transfers import HOST, on_device, on_host
from torchnc.features.linear import linear
from torchnc.inference.probes import probes
from torchnc.kernels.basis import Basis, Linear, Stack
from torchnc.proxies.partialling import Partialled
from torchnc.screening.moments import Moments
from torchnc.search.findings import Findings, first_of, of_values
from torchnc.search.sample import sample_of

_CLEAR = 1e-3
"""The best score for a column's levels would fit chance, unless their tie to the others has a p-value below this."""
_NOTHING_LEFT = 1e-9
"""A standardised column with less variance than this left is one that the covariates determine."""


def compared_level(treatment: Column) -> int:
    """Of a treatment with levels, the commonest but the first, which it is set against."""
    return max(range(1, len(treatment.levels)), key=treatment.counts.__getitem__)


def measured(workspace: Workspace, candidates: Sequence[Column]) -> tuple[Moments, float]:
    """With what turns a slope of the outcome's column on the dose's into the user's units."""
    plan = workspace.plan
    treatment = plan.layout.treatment
    rows = workspace.samples.whole
    device = rows.machine.device
    groups: dict[str, Basis] = {
        f"candidate {place}": Linear.of([c], device) for place, c in enumerate(candidates)
    }
    groups |= {"dose": Linear.of([treatment], device), "outcome": plan.outcome}
    controls = (*linear(plan.layout.covariates, device), *_patterns(workspace, Stack(list(groups.values()))))
    groups["bends"] = probes(plan, rows.sample(PILOT_ROWS, plan.spec.seed), rows.machine)["dose"]
    found = Partialled.of(controls, groups, rows, plan.layout.clumps)
    names = list(groups)[: len(candidates)]
    scores = [_score(found, name, [other for other in names if other != name]) for name in names]
    dose, others = _dose(found, treatment)
    columns = torch.hstack([*scores, dose, found.at("outcome")[:, :1], others, found.at("bends")])
    columns = rows.machine.processes.agreed(columns)
    covariance = (columns.T @ rows.machine.processes.agreed(found.covariance) @ columns).numpy()
    spreads = np.sqrt(np.diag(covariance).clip(0))
    factors = (spreads**2 > _NOTHING_LEFT) / spreads.clip(_NOTHING_LEFT)
    covariance = covariance * np.outer(factors, factors)
    size = len(candidates) + 2
    noise = np.linalg.pinv(covariance[:size, :size], rcond=1e-10, hermitian=True) * factors[:size, None]
    effects = _effects(found, columns[:, :size] @ on_device(noise, HOST))
    moments = Moments(covariance, effects, found.spare, max((found.clusters or found.spare) - 1, 1))
    return moments, float(plan.scale * spreads[size - 1] * factors[size - 2] / treatment.scale)


def _patterns(workspace: Workspace, values: Basis) -> list[Basis]:
    """A curve in a covariate that two columns share would otherwise pass for a tie between them."""
    plan = workspace.plan
    rows = workspace.samples.whole
    if not plan.layout.covariates:
        return []
    sample = sample_of(rows.extend(values), plan.spec.seed)
    targets = sample.values[:, -values.width :]
    search = of_values(sample, targets, plan.layout.covariates, clumps_of(rows, plan.layout)).finished()
    found = first_of(Findings(tuple(search.found)), rows.machine)
    return [pattern.basis(rows.machine.device) for pattern in found.patterns]


def _score(found: Partialled, name: str, others: list[str]) -> Tensor:
    """A number itself, or the score for its levels that the other candidates best predict."""
    own = found.at(name)
    if own.shape[1] <= 2:
        return own[:, -1:]
    canonical = found.canonical(found.at(*others), own, found.at())
    if not canonical.directions or canonical.directions[0].p_value > _CLEAR:
        return own[:, :1]
    return canonical.loadings[:, :1]


def _dose(found: Partialled, treatment: Column) -> tuple[Tensor, Tensor]:
    """The column whose slope is the contrast, and the treatment's other lines."""
    lines = found.at("dose")
    if not treatment.categorical:
        return lines, found.at()
    place = compared_level(treatment)
    others = lines[:, [level for level in range(1, len(treatment.levels)) if level != place]]
    return found.without(lines[:, [place]], others), others


def _effects(found: Partialled, noise: Tensor) -> np.ndarray:
    """The sandwich variance of each product of two of these values, over that for independent, normal rows.

    The sandwich is far too small for two rare flags that never meet, so no effect is less than 1.
    """
    rows = found.rows
    values = found.combined(noise)
    size = noise.shape[1]
    means = noise.T @ found.covariance @ noise
    centres = on_device(means, rows.machine.device)

    def of_rows(block: Tensor) -> Tensor:
        own = values(block)
        weights = block[:, WEIGHT].square() / block[:, COPIES]
        squares = (own.square().T * weights) @ own.square()
        return squares - 2 * centres * ((own.T * weights) @ own) + centres.square() * weights.sum()

    def products(block: Tensor) -> Tensor:
        own = values(block)
        return paired(own, own) - centres.flatten()

    if found.ways:
        squares = [
            way.sign * run.square().sum(0)
            for way in found.ways
            for run, _ in related_sums(rows, products, way, size**2, max(size**2, found.footprint))
        ]
        sums = torch.stack(squares).sum(0).view(size, size)
    else:
        sums = rows.sum(of_rows, found.footprint)
    variances = means.diagonal().clamp_min(_NOTHING_LEFT)
    ratios = on_host(sums)[0] / rows.weight / (variances.outer(variances) + means.square())
    effects = rows.machine.processes.agreed(ratios).numpy().clip(1)
    # A column is on both sides of a test only beside others, whose products with it say more than its own square.
    np.fill_diagonal(effects, 0)
    np.fill_diagonal(effects, effects.sum(1) / (size - 1))
    return effects
