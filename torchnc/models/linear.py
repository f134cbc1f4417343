"""Proximal two-stage least squares."""

from collections.abc import Sequence

from torchnc.core.errors import DataError
from torchnc.features.linear import INTERCEPT, degrees, linear
from torchnc.features.pilot import Pilot, Proxy
from torchnc.kernels.basis import Basis, Expansion, Interaction, Linear, Predicted
from torchnc.models.base import Model, ProxyFeatures
from torchnc.solvers import Term


class LinearModel(Model):
    """Unpenalised, and linear in every column, with the treatment times each modifier added."""

    name = "linear"
    description = "a linear regression"
    weighting = "line"
    parametric = True

    def terms(self, pilot: Pilot, proxy: Proxy) -> Sequence[Term]:
        exposures = pilot.regressors.exposures
        layout = pilot.regressors.layout
        device = pilot.machine.device
        dose = Linear.of(exposures, device)
        proxies = proxy.linear(device)
        modified: Basis = Interaction(dose if exposures else proxies[0], Linear.of(layout.modifiers, device))
        if proxy.numbers and (product := self._instrumented_product(pilot)):
            own = proxy.numbers[: -product.width]
            rest = proxy.numbers[-product.width :]
            proxies = (Linear.of(own, device),)
            modified = Predicted(Linear.of(rest, device), product)
        return (
            INTERCEPT,
            Term("linear", (dose, *linear(layout.covariates, device)), 0.0),
            Term("proxy", proxies, 0.0),
            Term("dose_by_covariates", (modified,), 0.0),
        )

    def proxy_features(self, pilot: Pilot) -> ProxyFeatures:
        regressors = pilot.regressors
        directions = pilot.signal.loadings.shape[1]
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
        kept = max(1, pilot.signal.strong)
        note = (
            f"W has more columns than Z can predict, so the linear model keeps {kept} of W's leading "
            "canonical directions: the strong ones, or else the first."
        )
        return ProxyFeatures(
            numbers=(Expansion.of((numbers, pilot.signal.loadings[:, :kept])),), notes=(note,)
        )

    def _instrumented_product(self, pilot: Pilot) -> Basis | None:
        """An instrumented treatment times each modifier. Stage 1 must predict the product itself."""
        layout = pilot.regressors.layout
        device = pilot.machine.device
        if pilot.regressors.exposures or not layout.modifiers:
            return None
        return Interaction(Linear.of([layout.treatment], device), Linear.of(layout.modifiers, device))
