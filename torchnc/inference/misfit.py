"""Whether the data reject the bridge, and how far that could move the curve.

If h is a bridge, r = Y − h(D, X, W) has mean zero given (D, X, Z), so it is unrelated to any *probe*: a function of
those columns. The probes used are those unrelated to the bridge's linear terms, whose estimation then has no effect
on the test. That makes it Hansen's J for the linear model, and conservative for a model with more terms.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from scipy.special import chdtrc, chdtri
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.blocks import beside
from torchnc.core.clumps import clumps_of
from torchnc.core.columns import WEIGHT, Column
from torchnc.core.groups import demeaned
from torchnc.core.rows import PILOT_ROWS
from torchnc.core.sandwich import sandwich_covariance
from torchnc.core.transfers import on_host
from torchnc.estimands import SetDoses
from torchnc.estimands.grids import default_grid
from torchnc.features.linear import INTERCEPT, degrees
from torchnc.inference.influence import Influence
from torchnc.inference.leftover import Leftover, leftover
from torchnc.inference.probes import exogenous, instrument_owners, linear_instruments, linear_proxies, probes
from torchnc.kernels.basis import Linear
from torchnc.proxies.partialling import Partialled
from torchnc.solvers import Nystrom, Term

SIGNIFICANT = 0.005
"""For each of three tests, so that a model that holds is rejected in under 2% of fits."""
MATTERS = 1.0
"""A bias of this many standard errors takes a 95% interval's coverage down to 83%."""
_MOST_ALLOWED = 3.0
"""A misfit itself swells the allowance for bias, so a standard error counts as at most this many of sampling."""
_SWOLLEN = 3.0
"""A bridge whose residuals have this many times the variance of the linear one's is not the better of the two."""
_AS_LIKELY = 20
"""A column stays a suspect unless another leaves a p-value this many times as large."""
_DOSES = 7
"""The misfit's reach is the largest over this many."""


@dataclass(frozen=True)
class ChiSquare:
    statistic: float
    freedom: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.freedom, self.statistic)) if self.freedom else 1.0

    @property
    def excess(self) -> float:
        """What chance would seldom give of the statistic."""
        return max(0.0, self.statistic - float(chdtri(self.freedom, 0.05))) if self.freedom else 0.0


@dataclass(frozen=True, eq=False)
class Misfit:
    workspace: Workspace
    found: Partialled
    moments: Tensor
    """Σ w r × each value."""
    covariance: Tensor
    variance: float
    """Of r."""
    erratic: bool = False
    """Whether these are the tests of a linear bridge, since the study's own is erratic."""

    @classmethod
    def of(cls, workspace: Workspace, equal_variances: bool = False) -> "Misfit":
        return workspace.memo.once(
            ("misfit", equal_variances), partial(cls._clearest, workspace, equal_variances)
        )

    @classmethod
    def _clearest(cls, workspace: Workspace, equal_variances: bool) -> "Misfit":
        """The study's own, or a linear bridge's where the study's bridge hides that the columns of Z disagree.

        A flexible bridge can reconcile them by huge slopes in the curves of W that Z hardly predicts. Its residuals
        then swell, and the worse the violation, the less its own test finds.
        """
        own = cls._measured(workspace, equal_variances)
        plan = workspace.plan
        noise = min(workspace.bridge.second.tuning.noise.values(), default=math.inf)
        needed = 1 if plan.spec.exposures else degrees(plan.spec.projected)
        strong = plan.strength is not None and plan.strength.strong >= needed
        if own.variance < _SWOLLEN * noise or not own.overidentification.freedom or not strong:
            return own
        other = cls._measured(_least_squares(workspace), equal_variances)
        hidden = own.variance > _SWOLLEN * other.variance and other.overidentification.p_value < SIGNIFICANT
        return replace(other, erratic=True) if hidden else own

    @classmethod
    def _measured(cls, workspace: Workspace, equal_variances: bool) -> "Misfit":
        plan = workspace.plan
        samples = workspace.samples
        machine = samples.first.machine
        sample = samples.first.sample(PILOT_ROWS, plan.spec.seed)
        groups = probes(plan, sample, machine) | {"w": linear_proxies(plan, machine.device)}
        # Any probes are valid. Only Hansen's statistic needs them unrelated to the linear terms on all the rows.
        rows = (
            samples.first if plan.spec.model.parametric else samples.first.sampled(PILOT_ROWS, plan.spec.seed)
        )
        found = Partialled.of(exogenous(plan, machine.device), groups, rows, ())

        width = max(found.footprint, workspace.footprint)
        values = (
            demeaned(samples.whole, found.residuals, width) if plan.layout.dependence else found.residuals
        )

        def products(block: Tensor) -> Tensor:
            residuals = workspace.bridge_residuals(block)
            return beside(values(block), residuals) * residuals

        ways = plan.layout.ways
        if not ways and plan.spec.model.design_effects:
            ways = clumps_of(samples.whole, plan.layout)
        totals, covariance = on_host(
            *sandwich_covariance(samples.whole, products, ways, found.values.width + 1, width)
        )
        return cls(
            workspace,
            found,
            totals[:-1],
            totals[-1] * found.covariance if equal_variances else covariance[:-1, :-1],
            float(totals[-1]) / samples.second.weight,
        )

    @cached_property
    def overall(self) -> ChiSquare:
        return self._test(self.found.at("dose", "z", "bent_z"))

    @cached_property
    def overidentification(self) -> ChiSquare:
        """Hansen's J, on no degrees of freedom unless Z has more columns than W."""
        spare = self.workspace.bridge.first is not None
        return self._test(self.found.at("z") if spare else self.found.at())

    @property
    def leftover(self) -> Leftover | None:
        return self.workspace.memo.once(Leftover, partial(leftover, self.workspace, SIGNIFICANT))

    @property
    def rejected(self) -> bool:
        """Whether the probes reject the bridge."""
        return min(self.overall.p_value, self.overidentification.p_value) < SIGNIFICANT

    @property
    def significant(self) -> bool:
        return self.rejected or self.leftover is not None

    @property
    def matters(self) -> bool:
        return self.erratic or (self.significant and self.reach >= MATTERS)

    @property
    def suspects(self) -> list[Column]:
        """Of several columns of Z, those whose direct effect alone would explain the rejection, the likeliest first.

        Where none would, the one that explains the most is often a valid one, so it is not named.
        """
        found = self.found
        spec = self.workspace.plan.spec
        if not spec.two_stages or len(spec.instruments) < 2:
            return []
        owners = instrument_owners(self.workspace.plan, found.rows.machine.device)

        def excusing(column: Column) -> float:
            own = found.at("z")[:, [place for place, index in enumerate(owners) if index == column.index]]
            return min(
                self._test(each, own).p_value for each in (found.at("dose", "z", "bent_z"), found.at("z"))
            )

        p_values = {column: excusing(column) for column in spec.instruments}
        needed = max(SIGNIFICANT, max(p_values.values()) / _AS_LIKELY)
        return sorted((c for c in p_values if p_values[c] >= needed), key=lambda c: -p_values[c])

    @cached_property
    def reach(self) -> float:
        """The most that the misfit beyond chance could move a contrast between doses, in its standard errors.

        One part is the residuals' own dose-response curve. Another supposes that Z's misfit is as large in the
        direction that the estimate uses, where no test can see it, as in those that were tested. A third is the
        bias from any pattern that is left in the covariates.
        """
        workspace = self.workspace
        found = self.found
        plan = self.workspace.plan
        doses = SetDoses(default_grid(plan.layout.treatment, workspace.samples.second, _DOSES))
        influence = Influence(workspace, doses.target, workspace.functional(doses))
        identity = torch.ones_like(influence.centre).diag()
        contrasts = identity - identity[len(identity) // 2, :, None]
        total, sampling, _ = influence.sampling()
        scatter, errors = (
            (contrasts.T @ covariance @ contrasts).diagonal().clamp_min(1e-300).sqrt()
            for covariance in (sampling, sampling + influence.squared_bias(total))
        )
        errors = errors.minimum(_MOST_ALLOWED * scatter)
        sample = influence.rows.extend(influence.weights).sample(PILOT_ROWS, plan.spec.seed)
        weights = sample[:, -len(identity) :] @ contrasts
        shares = sample[:, WEIGHT] / sample[:, WEIGHT].sum()

        def mean_at(code: float) -> Tensor:
            moved = sample.clone()
            moved[:, plan.layout.treatment.index] = code
            return shares @ found.residuals(moved)

        spare = self._spare(found.at("dose", "z", "bent_z"))
        means = torch.stack([mean_at(code) for code in doses.codes(plan.layout.treatment)])
        ties = (
            (found.residuals(sample).T * shares)
            @ weights
            / (shares @ weights.square()).clamp_min(1e-300).sqrt()
        )
        supported = doses.support(plan, workspace.samples).supported
        pattern = 0 * shares if self.leftover is None else self.leftover.function(sample)[:, 0]
        left = (shares * pattern) @ weights * workspace.samples.second.weight
        contrasts, means, ties, scatter, errors, supported, left = on_host(
            contrasts, means, ties, scatter, errors, supported, left
        )
        slopes = contrasts.T @ means @ spare @ spare.T / workspace.samples.second.weight
        chance = 2 * (slopes @ self.covariance * slopes).sum(1).clamp_min(0).sqrt()
        shifts = ((slopes @ self.moments).abs() - chance).clamp_min(0)
        proxies = found.without(found.at("z", "bent_z"), found.at("dose"))
        hidden = [
            test.excess * (found.whitened(block).T @ ties).square().sum(0).clamp_max(1)
            for block, test in ((proxies, self._test(proxies)), (found.at("z"), self.overidentification))
        ]
        sizes = (shifts.square() + torch.maximum(*hidden) * scatter.square() + left.square()).sqrt() / errors
        return float((sizes * (supported | (supported.sum() < 2))).max())

    def _spare(self, combination: Tensor, *allowed: Tensor) -> Tensor:
        """The directions of some probes that are unrelated to W and to any `allowed` values, whitened."""
        white = self.found.whitened(combination)
        proxies = self.found.whitened(torch.hstack([self.found.at("w"), *allowed]))
        turn = torch.linalg.svd(white.T @ self.found.covariance @ proxies)[0]
        return white @ turn[:, proxies.shape[1] :]

    def _test(self, combination: Tensor, *allowed: Tensor) -> ChiSquare:
        spare = self._spare(combination, *allowed)
        moments = spare.T @ self.moments
        inverse = torch.linalg.pinv(spare.T @ self.covariance @ spare, hermitian=True, rtol=1e-10)
        statistic = self.workspace.samples.whole.machine.processes.agreed(moments @ inverse @ moments)
        return ChiSquare(float(statistic), spare.shape[1])


def _least_squares(workspace: Workspace) -> Workspace:
    """Two-stage least squares on the linear parts of the study's bridge."""
    plan = workspace.plan
    device = workspace.samples.whole.machine.device
    proxies = linear_proxies(plan, device)
    predictions = Linear.of(range(plan.layout.width, plan.layout.width + proxies.width), device)
    shared = INTERCEPT, Term("linear", tuple(basis for basis in exogenous(plan, device) if basis.width), 0.0)
    model = replace(plan.spec.model, parametric=True, design_effects=False)
    linear = replace(
        plan,
        spec=replace(plan.spec, model=model),
        proxy_features=proxies,
        tuned_columns=proxies.width,
        stage1=(*shared, Term("proxy", (linear_instruments(plan, device),), 0.0)),
        stage2=(*shared, Term("proxy", (predictions,), 0.0)),
    )
    return Workspace.fit(linear, workspace.samples, Nystrom(1))
