"""The first release's default model. It is frozen, and refits only the studies that the release saved."""

from collections.abc import Sequence
from functools import partial

import torch

from torchnc.core.columns import Column
from torchnc.kernels.basis import Basis, Interaction, Linear
from torchnc.kernels.kernel import Kernel
from torchnc.models.base import INTERCEPT, Model
from torchnc.models.features import few_levels, jumps_at_zero, many_levels, unexposed
from torchnc.models.pilot import Pilot, Proxy
from torchnc.models.regressors import Regressors
from torchnc.solvers.base import System, Term, Tuning


class FlexibleRevision1(Model):
    """An intercept, the product kernel, a smooth dose and linear terms, each with its own penalty."""

    name = "flexible"
    dose_rank, dose_tolerance = 128, 1e-9
    """The dose's kernel has one column, so a few features hold it almost exactly."""
    widest_interaction = 1000
    """Tuning costs the cube of the explicit features, and takes seconds beyond this many."""

    def terms(self, pilot: Pilot, proxy: Proxy) -> Sequence[Term]:
        exposures, layout, device = pilot.regressors.exposures, pilot.regressors.layout, pilot.machine.device
        treatment, x, modifiers = layout.treatment, layout.covariates, layout.modifiers
        dose, proxies = Linear.of(exposures, device), proxy.linear(device)
        slope = dose if exposures else proxies[0]
        others = Linear.of(few_levels([column for column in x if column not in modifiers]), device)
        # Shrinking these terms biases the curve itself. Those of the covariates only predict.
        causal = partial(Term, undersmoothed=bool(proxy.smooth) or pilot.regressors.method == "adjusted")
        if not exposures:
            curve = causal("dose", (Linear.of(proxy.smooth, device),))
        elif treatment.discrete:
            curve = Term("treatment", (dose,), 0.0)
        else:
            curve = causal("dose", pilot.features(exposures, self.dose_rank, self.dose_tolerance)[:1])
        return (
            INTERCEPT,
            Term("kernel", pilot.product_kernel(proxy)),
            curve,
            causal("exposed", tuple(unexposed(d, device) for d in exposures if jumps_at_zero(d))),
            Term("linear", (Linear.of(few_levels(x if treatment.discrete else (*exposures, *x)), device),)),
            Term("levels", many_levels(x)),
            causal("proxy", proxies),
            Term("dose_by_covariates", self._interaction(slope, others)),
            causal("dose_by_modifiers", self._interaction(slope, Linear.of(modifiers, device))),
            causal("dose_by_proxy", self._interaction(dose, proxies[0])),
        )

    def _interaction(self, left: Basis, right: Basis) -> tuple[Basis, ...]:
        fits = left.width <= 2 or left.width * right.width <= self.widest_interaction
        return (Interaction(left, right),) if fits else ()

    def tune(self, system: System, regressors: Regressors) -> Tuning:
        """Switch off the linear terms in W if the data show that the bridge is not linear in W.

        Near an extreme dose only some values of W occur, and the average over all of them extrapolates. Linear
        terms do that well if they are right, and overshoot badly if they are not. With no covariates the kernel
        is their direct rival, so the evidence can decide. With covariates it also serves those, and cannot.
        """
        if regressors.method == "negative_control" and not regressors.layout.covariates:
            curved = system.tune(self.rule, off=("proxy", "dose_by_proxy"))
            if curved.loss < system.tune(self.rule, off=("kernel",)).loss:
                return curved
        return system.tune(self.rule)

    def cautions(self, regressors: Regressors) -> tuple[str, ...]:
        return (
            "This study has the first release's flexible model, whose intervals can be far too narrow when the "
            "confounding is not linear. Fit it again from the data to get today's.",
        )

    def weighting_terms(
        self, columns: Sequence[Column], kernel: Kernel, treatment: Column, device: torch.device
    ) -> Sequence[Term]:
        jumps = tuple(unexposed(c, device) for c in columns if c == treatment and jumps_at_zero(c))
        return INTERCEPT, Term("kernel", kernel), Term("exposed", jumps)
