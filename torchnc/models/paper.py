"""Singh's estimator as the paper gives it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchnc.core.columns import Column
from torchnc.core.validation import Checked, Flag
from torchnc.features.pilot import Pilot, Proxy
from torchnc.models.base import Model, ProxyFeatures
from torchnc.solvers.base import Term


@dataclass(frozen=True)
class PaperModel(Model, Checked):
    """One product kernel in each stage, with no intercept, tuned by leave-one-out loss."""

    centre: Flag = False
    """Whether the fit shrinks towards the outcome's mean. The paper's shrinks towards zero."""

    name = "paper"
    description = "a kernel ridge regression"
    rule = "leave_one_out"
    allowance = "second_fit"
    weighting = "kernel"
    published = True
    proxy_rank = 512
    exact_rows = 1000
    """Up to this many rows, W's kernel is kept to machine precision, so that the fit replicates the paper."""

    @property
    def centred(self) -> bool:
        return self.centre

    @property
    def title(self) -> str:
        return f"{self.name} (centred)" if self.centre else self.name

    def with_centre(self, centre: bool) -> "PaperModel":
        return replace(self, centre=centre)

    def terms(self, pilot: Pilot, proxy: Proxy) -> Sequence[Term]:
        return (Term("kernel", pilot.product_kernel(proxy)),)

    def stretch(self, column: Column, role: Sequence[Column], projected: bool) -> float | None:
        return None if column.categorical else 1.0

    def proxy_features(self, pilot: Pilot) -> ProxyFeatures:
        tolerance = 0.0 if len(pilot.sample) <= self.exact_rows else self.proxy_tolerance
        smooth, leftover = pilot.features(pilot.regressors.projected, self.proxy_rank, tolerance)
        return ProxyFeatures((smooth,), leftover=leftover)
