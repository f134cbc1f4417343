"""The estimand of a dose-response curve if, against the assumption, the treatment affects a column of W."""

from dataclasses import dataclass

from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.samples import Samples
from torchnc.estimands.base import Estimand
from torchnc.estimands.set_doses import SetDoses
from torchnc.plans.plan import Plan
from torchnc.solvers import Functional


@dataclass(frozen=True)
class ShiftedProxy(SetDoses):
    """With W = W₀ + κD, the fitted bridge serves W₀ too, and the curve is the mean of h(d, X, W + κ(d − D))."""

    proxy: Column
    changes: tuple[float, ...]
    """κ in the proxy's units: for one unit of a numeric dose, or for each level of the treatment."""

    reads_dose = True

    def functional(self, plan: Plan, samples: Samples) -> Functional:
        return Estimand.functional(self, plan, samples)

    def intervene(self, rows: Tensor, doses: Tensor, treatment: Column) -> None:
        taken = rows[:, treatment.index]
        changes = rows.new_tensor(self.changes) / self.proxy.scale
        if treatment.categorical:
            rows[:, self.proxy.index] += changes[doses.round().long()] - changes[taken.long()]
        else:
            rows[:, self.proxy.index] += changes * treatment.scale * (doses - taken)
        super().intervene(rows, doses, treatment)
