"""Proximal two-stage least squares."""

from collections.abc import Sequence

import torch

from torchnc.core.columns import Column
from torchnc.core.errors import DataError
from torchnc.kernels.basis import Basis, Expansion, Interaction, Linear, Predicted
from torchnc.kernels.kernel import Kernel
from torchnc.models.base import INTERCEPT, Model, ProxyFeatures
from torchnc.models.features import degrees, linear
from torchnc.models.pilot import Pilot, Proxy
from torchnc.models.regressors import Regressors
from torchnc.solvers import Term


class LinearModel(Model):
    """Unpenalised, and linear in every column, with the treatment times each modifier added."""

    name = "linear"
    revision = 2
    description = "a linear regression"
    parametric = True

    def terms(self, pilot: Pilot, proxy: Proxy) -> Sequence[Term]:
        exposures, layout, device = pilot.regressors.exposures, pilot.regressors.layout, pilot.machine.device
        dose, proxies = Linear.of(exposures, device), proxy.linear(device)
        modified: Basis = Interaction(dose if exposures else proxies[0], Linear.of(layout.modifiers, device))
        if proxy.numbers and (product := self._instrumented_product(pilot)):
            own, rest = proxy.numbers[: -product.width], proxy.numbers[-product.width :]
            proxies, modified = (Linear.of(own, device),), Predicted(Linear.of(rest, device), product)
        return (
            INTERCEPT,
            Term("linear", (dose, *linear(layout.covariates, device)), 0.0),
            Term("proxy", proxies, 0.0),
            Term("dose_by_covariates", (modified,), 0.0),
        )

    def proxy_features(self, pilot: Pilot) -> ProxyFeatures:
        regressors, directions = pilot.regressors, pilot.loadings.shape[1]
        numbers = Linear.of(regressors.projected, pilot.machine.device)
        if directions >= degrees(regressors.projected):
            product = self._instrumented_product(pilot)
            return ProxyFeatures(numbers=(numbers, product) if product else (numbers,))
        if directions == 0 or regressors.method == "instrumental":
            z, w = (
                ", ".join(repr(c.name) for c in cs) for cs in (regressors.instruments, regressors.projected)
            )
            raise DataError(
                f"Given the covariates, {z} cannot predict every direction of {w}, so the linear model has no "
                "unique solution. Add columns that can, or remove the covariates that copy them."
            )
        # A direction that Z hardly predicts corrects nothing, and gives the estimate heavy tails.
        kept = max(1, pilot.strength.strong if pilot.strength else 0)
        note = (
            f"W has more columns than Z can predict, so the linear model keeps {kept} of W's leading "
            "canonical directions: the strong ones, or else the first."
        )
        return ProxyFeatures(numbers=(Expansion.of((numbers, pilot.loadings[:, :kept])),), notes=(note,))

    def _instrumented_product(self, pilot: Pilot) -> Basis | None:
        """An instrumented treatment times each modifier. Stage 1 must predict the product itself."""
        layout, device = pilot.regressors.layout, pilot.machine.device
        if pilot.regressors.exposures or not layout.modifiers:
            return None
        return Interaction(Linear.of([layout.treatment], device), Linear.of(layout.modifiers, device))

    def weighting_terms(
        self, columns: Sequence[Column], kernel: Kernel, treatment: Column, device: torch.device
    ) -> Sequence[Term]:
        return INTERCEPT, Term("linear", (Linear.of(columns, device),), 0.0)


class LinearRevision1(LinearModel):
    """The first release's, for the studies that it saved. It multiplied the predicted treatment by a modifier."""

    revision = 1

    def _instrumented_product(self, pilot: Pilot) -> None:
        return None

    def cautions(self, regressors: Regressors) -> tuple[str, ...]:
        caution = (
            "This study has the first release's linear instrumental fit, which can be biased when there are "
            "modifiers. Fit it again from the data."
        )
        return (caution,) if regressors.layout.modifiers and not regressors.exposures else ()
