"""The estimand of a dose-response curve."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchnc.core.columns import Column, Label
from torchnc.core.samples import Samples
from torchnc.estimands.base import Estimand
from torchnc.estimands.support import Support, inside, support
from torchnc.plans.plan import Plan
from torchnc.solvers import Functional
from torchnc.tables import encode_value


@dataclass(frozen=True)
class SetDoses(Estimand):
    """Everyone takes each of `doses`. Every feature factorises, so one pass over the rows serves them all."""

    doses: Sequence[Label]

    reads_dose = False

    def names(self) -> Sequence[Label]:
        return self.doses

    def codes(self, treatment: Column) -> list[float]:
        return [encode_value(treatment, dose) for dose in self.doses]

    def assign(self, taken: Tensor, treatment: Column) -> Tensor:
        return (taken.new_tensor(self.codes(treatment)) * treatment.scale + treatment.centre).expand(
            len(taken), -1
        )

    def functional(self, plan: Plan, samples: Samples) -> Functional:
        treatment = plan.layout.treatment
        mean = self.target.average(plan, samples, len(self.doses))
        mean.grid[:, treatment.index] = mean.rows.machine.tensor(
            self.codes(treatment) * len(self.target.groups)
        )
        grid = mean.rows.complete(mean.grid)
        # An instrumented treatment enters through its features, so those are set too.
        features = range(plan.layout.width, grid.shape[1]) if treatment in plan.spec.projected else ()
        return Functional(
            mean.rows, mean.weights, mean.which, mean.columns | {treatment.index, *features}, grid
        )

    def support(self, plan: Plan, samples: Samples) -> Support:
        doses = samples.whole.machine.tensor(self.codes(plan.layout.treatment))
        return support(plan, samples, self.target, doses, inside(plan.layout.treatment, doses))
