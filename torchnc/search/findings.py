"""The searches of a study: for patterns in the covariates, and for those along which a slope changes."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchnc.core.clumps import clumps_of
from torchnc.core.columns import WEIGHT, Column, Way
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.core.transfers import HOST, on_host
from torchnc.features.linear import linear
from torchnc.features.pilot import Pilot
from torchnc.kernels.basis import Basis, Expansion, Linear, Ones
from torchnc.search.bends import Bend, bends
from torchnc.search.forward import Scope, Search
from torchnc.search.patterns import Pattern
from torchnc.search.sample import axes_of, sample_of
from torchnc.search.targets import DOSE, OUTCOME, Targets

Held = TypeVar("Held")
Roles = dict[str, tuple[Column, ...]]

MOST_FEATURES = 1536
_MOST_SLOPE_FEATURES = 128
_MOST_SCORES = 4
_MOST_SLOPES = 4
_CLEAR_SLOPE = 100.0
"""A χ². With less, the products that stand for a slope would have too little evidence to be found."""
_ABOVE_NOISE = 1.5
"""A score is kept if it has this many times the variance that fitting noise would give it."""
_DOSE_PAIRS = ((OUTCOME, DOSE),)
_PROXY_PAIRS = (("w", "z"), (OUTCOME, "w"), (OUTCOME, "z"))
_LEADING = 2
"""The targets of a role whose slopes are searched."""


@dataclass(frozen=True, eq=False)
class Findings:
    patterns: tuple[Pattern, ...] = ()
    by_dose: tuple[Pattern, ...] = ()
    """Those along which the dose's effect changes."""
    by_proxy: tuple[Pattern, ...] = ()
    """Those along which a proxy's slope changes."""
    bends: tuple[Bend, ...] = ()
    scores: Expansion | None = None
    """The few functions of the covariates that best predict the targets, each of variance 1."""
    strengths: tuple[float, ...] = ()
    """The share of its target's variance that each score explains."""


def findings(pilot: Pilot, curves: Sequence[Basis], searched: bool) -> Findings:
    """The model holds the modifiers' `curves` anyway. If the covariates are not `searched`, there are only scores."""
    layout = pilot.regressors.layout
    samples = pilot.samples
    bending = searched and bool(pilot.regressors.exposures) and not layout.treatment.discrete
    if not layout.covariates and not bending:
        return Findings()
    roles: Roles = {"z": layout.nc_treatment, DOSE: (layout.treatment,)}
    views: list[tuple[Rows, Roles, Basis | None]] = [
        (samples.whole, roles | {"w": layout.nc_outcome}, pilot.outcome)
    ]
    if samples.two_tables:
        views = [(samples.second, roles, pilot.outcome), (samples.first, views[0][1], None)]
    found = Findings()
    for rows, columns, outcome in views:
        targets = _targets(rows, columns, outcome, pilot.seed)
        device = targets.rows.machine.device
        held = [deepcopy(basis).to(device) for basis in curves]
        held += linear([c for c in layout.modifiers if not c.discrete], device)
        subgroups = linear([c for c in layout.modifiers if c.discrete], device)
        others = linear([c for c in layout.covariates if c not in layout.modifiers], device)
        fixed = (*others, *held, *subgroups)
        axes = axes_of(targets.rows, layout.covariates)
        main = Search.of(Scope(targets, axes, fixed, clumps_of(rows, layout), MOST_FEATURES), found.patterns)
        main = _finished(main) if searched else main
        if bending and outcome is not None:
            found = replace(found, bends=_bends(main, layout.treatment))
        scores, strengths = _scores(main, layout.modifiers)
        found = replace(found, patterns=tuple(main.found), scores=scores, strengths=strengths)
        if searched and axes:
            known = held if scores is None else [scores, *held]
            by_dose = _slopes(main, [*known, *subgroups], found.by_dose, _DOSE_PAIRS)
            by_proxy = _slopes(main, known, found.by_proxy, _PROXY_PAIRS)
            found = replace(found, by_dose=by_dose, by_proxy=by_proxy)
    return first_of(found, samples.whole.machine)


def first_of(found: Held, machine: Machine) -> Held:
    """The first process's, on this one's device. Devices may round differently, and all must have the same terms."""

    def move(value: Held, device: torch.device) -> Held:
        for part in getattr(value, "__dict__", {}).values():
            if isinstance(part, nn.Module):
                part.to(device)
        return value

    if machine.processes.size > 1:
        found = machine.processes.gather(move(found, HOST))[0]
    return move(found, machine.device)


def of_values(
    sample: Rows,
    values: Tensor,
    columns: Sequence[Column],
    clumps: Sequence[Way],
    most_features: int = MOST_FEATURES,
) -> Search:
    """The start of a search of `columns`, for what explains any `values` of the sample's rows, (rows, k)."""
    targets = Targets.holding(sample, {"values": values})
    fixed = linear(columns, values.device)
    return Search.of(Scope(targets, axes_of(sample, columns), fixed, clumps, most_features))


def _targets(rows: Rows, roles: Roles, outcome: Basis | None, seed: int) -> Targets:
    sample = sample_of(rows if outcome is None else rows.extend(outcome), seed)
    present = {name: columns for name, columns in roles.items() if columns}
    return Targets.of(sample, present, None if outcome is None else sample.values[:, -outcome.width :])


def _finished(main: Search) -> Search:
    """While it searches, the outcome is also given the dose times the few lines along which its slope clearly changes.

    Such a product would otherwise pass for one with each covariate that predicts the dose.
    """
    scope = main.scope
    targets = scope.targets
    lines = [axis.column for axis in scope.axes if axis.ordered]
    if OUTCOME not in targets.places or not lines:
        return main.finished()
    dose, outcome = (targets.places[role][0] for role in (DOSE, OUTCOME))
    residuals = main.residuals
    values = dict(zip(targets.scored, residuals.values, strict=True))
    products = values[dose] * values[outcome] * residuals.sample[:, WEIGHT]
    features = Linear.of(lines, products.device)(residuals.sample)
    (statistics,) = on_host((products @ features).square() / (products.square() @ features.square()))
    clearest = np.argsort(-statistics.float().numpy(), kind="stable")[:_MOST_SLOPES].tolist()
    kept = [place for place in clearest if statistics[place] > _CLEAR_SLOPE]
    if not kept:
        return main.finished()
    wider = targets.given(features[:, kept] * targets.values[:, dose, None])
    return Search.of(scope, Search.of(replace(scope, targets=wider), main.found).finished().found)


def _bends(main: Search, dose: Column) -> tuple[Bend, ...]:
    regression = main.regression
    axes = axes_of(regression.rows, [dose])
    if not axes:
        return ()
    residuals = replace(main.residuals, values=main.residuals.values[-1:])
    # The other targets and their residuals stand for all of the outcome's regressors.
    targets = main.scope.targets.values.T[:-1]
    return bends(axes[0], residuals, (targets, regression.residuals(regression.whitening[:, :-1])))


def _scores(main: Search, modifiers: Sequence[Column]) -> tuple[Expansion | None, tuple[float, ...]]:
    """`Findings.scores` and `strengths`: the principal components of the fitted dose and negative controls.

    The outcome is left out, since its fitted values carry its own noise.
    So is whatever reads a modifier, which a subgroup's effect sets.
    """
    indices = {column.index for column in modifiers}
    fit = main.regression.without(
        *(f.basis for f in main.regression.design.features if f.basis.reads & indices)
    )
    empty = fit.without(*(f.basis for f in fit.design.features if not isinstance(f.basis, Ones)))
    places = main.scope.targets.places
    whitening = fit.whitening[:, [place for role, own in places.items() if role != OUTCOME for place in own]]
    (explained,) = on_host(whitening.T @ (empty.squares - fit.squares) @ whitening / empty.spare)
    variances, vectors = np.linalg.eigh(explained.numpy())
    noise = 1 - fit.spare / empty.spare
    kept = np.flatnonzero(variances > _ABOVE_NOISE * noise + 1e-9)[::-1][:_MOST_SCORES]
    if not len(kept):
        return None, ()
    # Fix each sign, so that rounding cannot flip it between runs.
    directions = vectors[:, kept] * np.sign(vectors[:, kept].sum(0)) / np.sqrt(variances[kept])
    scores = fit.fitted(whitening @ whitening.new_tensor(directions))
    return scores, tuple(((variances - noise) / (1 + variances))[kept].tolist())


def _slopes(
    main: Search, fixed: list[Basis], known: tuple[Pattern, ...], pairs: Sequence[tuple[str, str]]
) -> tuple[Pattern, ...]:
    """Where one residual's slope on another changes, so does the mean of their product."""
    scope = main.scope
    places = scope.targets.places
    values = dict(zip(scope.targets.scored, main.residuals.values, strict=True))
    products = [
        values[a] * values[b]
        for pair in pairs
        for a, b in product(*(places.get(role, range(0))[:_LEADING] for role in pair))
    ]
    if not products:
        return known
    rows = replace(scope.targets.bare, groups=None)
    targets = Targets.holding(rows, {"products": torch.stack(products, dim=1)})
    own = Scope(targets, scope.axes, fixed, scope.clumps, _MOST_SLOPE_FEATURES, tuple(main.found))
    return tuple(Search.of(own, known).finished().found)
