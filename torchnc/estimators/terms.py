"""The terms of each model's stages."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchnc.core.columns import Column, Layout
from torchnc.core.errors import DataError, suggestion
from torchnc.core.machine import Machine
from torchnc.estimators.features import few_levels, jumps_at_zero, linear, many_levels, unexposed
from torchnc.estimators.model import Model, StagePenalties
from torchnc.estimators.role_kernels import RoleKernels
from torchnc.kernels.basis import Basis, Interaction, Linear, Ones
from torchnc.kernels.kernel import Dot, Kernel, Product
from torchnc.kernels.landmarks import principal_features
from torchnc.solvers import Term

INTERCEPT = Term("intercept", (Ones(),), 0.0)

_DOSE_TOLERANCE, _MOST_DOSE_FEATURES = 1e-9, 128
_WIDEST_INTERACTION = 1000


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


class Terms:
    """Builds either stage: they differ only in what stands for the proxy."""

    def __init__(
        self, model: Model, layout: Layout, kernels: RoleKernels, sample: Tensor, machine: Machine
    ) -> None:
        self.model, self.layout, self.kernels, self.device = model, layout, kernels, machine.device
        self.exposures = model.exposures(layout)
        self.dose_features: Basis = Linear.of((), self.device)
        if model.name == "flexible" and self.exposures and not layout.treatment.discrete:
            kernel = kernels.on(self.exposures)
            self.dose_features = principal_features(
                kernel, sample, _MOST_DOSE_FEATURES, _DOSE_TOLERANCE, machine
            )[0]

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
