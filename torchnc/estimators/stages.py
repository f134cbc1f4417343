"""The two ridge regressions that estimate the bridge h."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnc.core.columns import FIRST, SAMPLE, SECOND
from torchnc.core.rows import Rows
from torchnc.estimators.plan import Plan
from torchnc.kernels.basis import Basis
from torchnc.solvers import Fit, Solver, System
from torchnc.solvers.base import Rule, Tuning


@dataclass(frozen=True, eq=False)
class Samples:
    """The rows of each stage. They are the same rows, two halves of one table, or two tables."""

    whole: Rows
    first: Rows
    second: Rows
    two_tables: bool = False
    """Whether stage 2's rows lack W, so that effects can be averaged over stage 1's alone."""

    @classmethod
    def of(cls, rows: Rows, divided: bool, two_tables: bool = False) -> "Samples":
        if not divided:
            return cls(rows, rows, rows)
        first = rows.where(lambda block: block[:, SAMPLE] != SECOND)
        second = rows.where(lambda block: block[:, SAMPLE] != FIRST)
        return cls(rows, first, second, two_tables)

    @property
    def divided(self) -> bool:
        return self.first is not self.second


@dataclass(frozen=True, eq=False)
class Stages:
    plan: Plan
    samples: Samples
    solver: Solver
    first: Fit | None
    first_tuning: Tuning | None
    system: System
    """Stage 2's."""
    tuning: Tuning
    bridge: Fit

    @classmethod
    def fit(cls, plan: Plan, samples: Samples, solver: Solver) -> "Stages":
        rule, seed = tuning_rule(plan), plan.model.seed
        first, first_tuning, rows = None, None, samples.second
        if plan.proxy_features is not None:
            system = solver.prepare(plan.stage1, samples.first, plan.proxy_features, seed)
            first_tuning = system.tune(rule, plan.tuned_columns)
            first = system.solve(first_tuning.penalties)
            rows = rows.extend(first.function if samples.divided else first.fitted)
            del system
        system = solver.prepare(plan.stage2, rows, plan.outcome, seed)
        tuning = _tune_bridge(plan, system)
        return cls(plan, samples, solver, first, first_tuning, system, tuning, system.solve(tuning.penalties))

    @property
    def tunings(self) -> dict[str, Tuning]:
        return ({} if self.first_tuning is None else {"stage1": self.first_tuning}) | {"stage2": self.tuning}

    def observed(self, rows: Rows) -> Rows:
        """`rows` with the features of their own W, on which stage 2's function is the bridge."""
        return rows if self.plan.proxy_features is None else rows.extend(self.plan.proxy_features)

    def predicted(self, block: Tensor, fitted_rows: bool) -> Tensor:
        """`block` with stage 1's predictions in place of the features of its own W."""
        if self.first is None:
            return block
        stored = block[:, : self.plan.layout.width]
        predict: Basis = self.first.fitted if fitted_rows else self.first.function
        return torch.cat([stored, predict(stored)], dim=1)


def tuning_rule(plan: Plan) -> Rule:
    return "leave_one_out" if plan.model.name == "paper" else "marginal_likelihood"


def _tune_bridge(plan: Plan, system: System) -> Tuning:
    """Tune stage 2, without the linear terms in W if the data show that the bridge is not linear in W.

    Near an extreme dose only some values of W occur, and the average over all of them extrapolates. Linear
    terms do that well if they are right, and overshoot badly if they are not. With no covariates the kernel
    is their direct rival, so the evidence can decide. With covariates it also serves those, and cannot.
    """
    rule, model = tuning_rule(plan), plan.model
    if model.name == "flexible" and model.method == "negative_control" and not plan.layout.covariates:
        curved = system.tune(rule, off=("proxy", "dose_by_proxy"))
        if curved.loss < system.tune(rule, off=("kernel",)).loss:
            return curved
    return system.tune(rule)
