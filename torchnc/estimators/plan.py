"""All of a fit that does not depend on the solver: lengthscales, W's features, and each stage's terms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnc.core.columns import Column, Layout
from torchnc.core.errors import DataError
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.estimators.features import degrees
from torchnc.estimators.model import Model
from torchnc.estimators.proxies import Proxies, examine
from torchnc.estimators.role_kernels import RoleKernels
from torchnc.estimators.terms import Terms, with_penalties
from torchnc.kernels.basis import Basis, Expansion, Linear, Ones, Stack
from torchnc.kernels.kernel import Kernel
from torchnc.kernels.landmarks import principal_features
from torchnc.solvers import Term

PILOT_ROWS = 8192
"""Lengthscales and the features of W and of the dose come from a seeded sample of this many rows."""

_PROXY_TOLERANCE = 1e-6
_MOST_PROXY_FEATURES = {"flexible": 128, "paper": 512}
_EXACT_PROXY_ROWS = 1000
_MOST_DENSE_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Plan:
    model: Model
    layout: Layout
    kernels: RoleKernels
    proxies: Proxies | None
    proxy_features: Basis | None
    """What stage 1 predicts: Ψ, the features of W's kernel, then W's linear features. Stage 2 reads them, or
    their predictions, from columns appended to the table's."""
    tuned_columns: int
    """How many of those are Ψ."""
    proxy_leftover: float
    """The share of the trace of W's kernel that Ψ leaves out."""
    stage1: tuple[Term, ...]
    stage2: tuple[Term, ...]
    outcome: Expansion
    """Stage 2's target. The outcome is `origin` + its scale times this."""
    origin: float
    notes: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, layout: Layout, rows: Rows) -> "Plan":
        """`rows` are those of stage 1."""
        _refuse_many_levels((layout.treatment, *model.projected(layout)))
        machine, sample = rows.machine, rows.sample(PILOT_ROWS, model.seed)
        kernels = RoleKernels.of(model, layout, sample)
        proxies, loadings = examine(model, layout, rows)
        projected, notes = model.projected(layout), []
        psi: list[Basis] = []
        numbers: list[Basis] = [Linear.of(projected, machine.device)] if model.name != "paper" else []
        leftover = 0.0
        if projected and model.name != "linear":
            features, leftover = _proxy_features(model, kernels.on(projected), sample, machine)
            psi = [features]
        elif projected and loadings.shape[1] < degrees(projected):
            _refuse_unidentified(model, layout, loadings.shape[1])
            # A direction that Z hardly predicts corrects nothing, and gives the estimate heavy tails.
            kept = max(1, proxies.strong if proxies else 0)
            numbers = [Expansion.of((numbers[0], loadings[:, :kept]))]
            notes.append(
                f"W has more columns than Z can predict, so the linear model keeps {kept} of W's leading "
                "canonical directions: the strong ones, or else the first."
            )
        stack = Stack([*psi, *numbers])
        count = sum(basis.width for basis in psi)
        derived = range(layout.width, layout.width + stack.width)
        terms = Terms(model, layout, kernels, sample, machine)
        first = terms.stage(model.instruments(layout))
        second = terms.stage((), derived[:count], derived[count:]) if projected else first
        # The paper's model has no intercept and does not centre the outcome.
        origin = 0.0 if model.name == "paper" else layout.outcome.centre
        shift = machine.tensor([[(layout.outcome.centre - origin) / layout.outcome.scale]])
        outcome = Expansion.of(
            (Linear.of([layout.outcome], machine.device), torch.ones_like(shift)), (Ones(), shift)
        )
        return cls(
            model=model,
            layout=layout,
            kernels=kernels,
            proxies=proxies,
            proxy_features=stack if projected else None,
            tuned_columns=count or stack.width,
            proxy_leftover=leftover,
            stage1=with_penalties(first, model.penalties.get("stage1"), "stage1") if projected else (),
            stage2=with_penalties(second, model.penalties.get("stage2"), "stage2"),
            outcome=outcome,
            origin=origin,
            notes=tuple(notes),
        )


def _proxy_features(model: Model, kernel: Kernel, sample: Tensor, machine: Machine) -> tuple[Basis, float]:
    tolerance = 0.0 if model.name == "paper" and len(sample) <= _EXACT_PROXY_ROWS else _PROXY_TOLERANCE
    return principal_features(kernel, sample, _MOST_PROXY_FEATURES[model.name], tolerance, machine)


def _refuse_many_levels(columns: tuple[Column, ...]) -> None:
    for column in columns:
        if len(column.levels) > _MOST_DENSE_LEVELS:
            raise DataError(
                f"Column {column.name!r} has {len(column.levels):,} levels, and a treatment or negative-control "
                f"outcome may have {_MOST_DENSE_LEVELS}. Group its levels, or read it as a number."
            )


def _refuse_unidentified(model: Model, layout: Layout, directions: int) -> None:
    if directions == 0 or model.method == "instrumental":
        z, w = (", ".join(repr(c.name) for c in cs) for cs in (layout.nc_treatment, model.projected(layout)))
        raise DataError(
            f"Given the covariates, {z} cannot predict every direction of {w}, so the linear model has no "
            "unique solution. Add columns that can, or remove the covariates that copy them."
        )
