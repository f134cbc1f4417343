"""The terms of each model's two stages. None of this depends on the solver."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchnc.core.columns import Column, Layout
from torchnc.core.errors import DataError, suggestion
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.estimators.features import degrees, few_levels, jumps_at_zero, linear, many_levels, unexposed
from torchnc.estimators.model import Model, StagePenalties
from torchnc.estimators.proxies import Proxies, examine
from torchnc.estimators.role_kernels import RoleKernels
from torchnc.kernels.basis import Basis, Expansion, Interaction, Linear, Ones, Stack
from torchnc.kernels.kernel import Dot, Kernel, Product
from torchnc.kernels.landmarks import principal_features
from torchnc.solvers import Term

PILOT_ROWS = 8192
"""Lengthscales and the features of W and of the dose come from a seeded sample of this many rows."""
INTERCEPT = Term("intercept", (Ones(),), 0.0)

_PROXY_TOLERANCE, _DOSE_TOLERANCE = 1e-6, 1e-9
_MOST_PROXY_FEATURES = {"flexible": 128, "paper": 512}
_EXACT_PROXY_ROWS = 1000
_MOST_DENSE_LEVELS = 200
_WIDEST_INTERACTION = 1000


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
        terms = _Terms(model, layout, kernels, sample, machine)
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


def with_penalties(terms: tuple[Term, ...], given: StagePenalties | None, stage: str) -> tuple[Term, ...]:
    """Fix the penalties that the user gave. One number stands for every penalised term."""
    names = [term.name for term in terms if term.penalty != 0]
    chosen = given if isinstance(given, dict) else {} if given is None else dict.fromkeys(names, given)
    for name in chosen:
        if name not in names:
            raise DataError(f"penalties[{stage!r}] has no penalised term {name!r}. {suggestion(name, names)}")
    fixed = tuple(replace(term, penalty=chosen.get(term.name, term.penalty)) for term in terms)
    if any(isinstance(term.parts, Kernel) and term.penalty == 0 for term in fixed):
        raise DataError(
            f"penalties[{stage!r}] is 0 for the kernel, which would interpolate. Make it positive."
        )
    return fixed


class _Terms:
    """Builds either stage: they differ only in what stands for the proxy."""

    def __init__(
        self, model: Model, layout: Layout, kernels: RoleKernels, sample: Tensor, machine: Machine
    ) -> None:
        self.model, self.layout, self.kernels, self.device = model, layout, kernels, machine.device
        self.exposures = model.exposures(layout)
        self.dose_features: Basis = Linear.of((), self.device)
        if model.name == "flexible" and self.exposures and not layout.treatment.discrete:
            kernel = kernels.on(self.exposures)
            self.dose_features = principal_features(kernel, sample, 128, _DOSE_TOLERANCE, machine)[0]

    def stage(
        self, z: tuple[Column, ...], psi: range = range(0), numbers: range = range(0)
    ) -> tuple[Term, ...]:
        device, x = self.device, self.layout.covariates
        dose = Linear.of(self.exposures, device)
        proxy = linear(z, device) if z else (Linear.of(numbers, device),)
        if self.model.name == "linear":
            modified = Interaction(
                dose if self.exposures else proxy[0], Linear.of(self.layout.modifiers, device)
            )
            return _present(
                INTERCEPT,
                Term("linear", (dose, *linear(x, device)), 0.0),
                Term("proxy", proxy, 0.0),
                Term("dose_by_covariates", (modified,), 0.0),
            )
        whole = Product.of(
            self.kernels.on((*self.exposures, *x, *z)), *([Dot.of(psi, device)] if psi else [])
        )
        if self.model.name == "paper":
            return (Term("kernel", whole),)
        treatment = self.layout.treatment
        jump = (unexposed(treatment, device),) if self.exposures and jumps_at_zero(treatment) else ()
        modifiers = self.layout.modifiers
        others = Linear.of(few_levels([column for column in x if column not in modifiers]), device)
        slope = dose if self.exposures else proxy[0]
        curve = self.dose_features if self.exposures else Linear.of(psi, device)
        # Shrinking these terms biases the curve itself. Those of the covariates only predict.
        causal = partial(Term, undersmoothed=bool(psi) or self.model.method == "adjusted")
        return _present(
            INTERCEPT,
            Term("kernel", whole),
            Term("treatment", (dose,), 0.0)
            if treatment.discrete and self.exposures
            else causal("dose", (curve,)),
            causal("exposed", jump),
            Term(
                "linear", (Linear.of(few_levels(x if treatment.discrete else (*self.exposures, *x)), device),)
            ),
            Term("levels", many_levels(x)),
            causal("proxy", proxy),
            Term("dose_by_covariates", _interaction(slope, others)),
            causal("dose_by_modifiers", _interaction(slope, Linear.of(modifiers, device))),
            causal("dose_by_proxy", _interaction(dose, proxy[0])),
        )


def _interaction(left: Basis, right: Basis) -> tuple[Basis, ...]:
    fits = left.width <= 2 or left.width * right.width <= _WIDEST_INTERACTION
    return (Interaction(left, right),) if fits else ()


def _present(*terms: Term) -> tuple[Term, ...]:
    """The terms that have any features, without their empty parts."""
    trimmed = [
        term
        if isinstance(term.parts, Kernel)
        else replace(term, parts=tuple(b for b in term.parts if b.width))
        for term in terms
    ]
    return tuple(term for term in trimmed if term.parts != ())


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
