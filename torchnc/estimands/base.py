"""What every estimand offers. A new one needs only `names` and `assign`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from torch import Tensor

from torchnc.core.columns import WEIGHT, Column, Label
from torchnc.core.errors import DataError
from torchnc.core.samples import Samples
from torchnc.estimands.support import MOST_OUTSIDE, Support, occurs, support
from torchnc.estimands.target import Target
from torchnc.plans.plan import Plan
from torchnc.solvers.functional import Functional, RowwiseFunctional


@dataclass(frozen=True)
class Estimand(ABC):
    """The mean outcome in each group of `target`, under each of several ways to assign the dose."""

    target: Target = field(default=Target(), kw_only=True)

    reads_dose: ClassVar[bool] = True
    """Whether the dose assigned depends on the dose taken, which another population must then give."""

    @abstractmethod
    def names(self) -> Sequence[Label]:
        """What each of the k ways is called in a curve's `dose` column."""

    @abstractmethod
    def assign(self, taken: Tensor, treatment: Column) -> Tensor:
        """The doses (b, k) of rows that took (b, 1): in raw units, or as places in `treatment.levels`."""

    def functional(self, plan: Plan, samples: Samples) -> Functional:
        """The estimand as a functional of stage 2's function. The ways vary fastest, and then the groups."""
        treatment = plan.layout.treatment
        count = len(self.names())
        mean = self.target.average(plan, samples, count)

        def move(point: int, block: Tensor) -> Tensor:
            moved = block[:, : plan.layout.width].clone()
            for column in mean.columns:
                moved[:, column] = mean.grid[point, column]
            self.intervene(moved, self._encoded(moved, treatment)[:, point % count], treatment)
            return mean.rows.complete(moved)

        moves = tuple(partial(move, point) for point in range(len(mean.which)))
        return RowwiseFunctional(mean.rows, mean.weights, mean.which, mean.columns, mean.grid, moves=moves)

    def intervene(self, rows: Tensor, doses: Tensor, treatment: Column) -> None:
        """Give `rows` their encoded `doses`, (b,), in place."""
        rows[:, treatment.index] = doses

    def support(self, plan: Plan, samples: Samples) -> Support:
        """A point is supported when its group is, and few rows are assigned a dose outside the data's range."""
        treatment = plan.layout.treatment
        rows = self.target.population or samples.whole
        if not bool(rows.sum(lambda block: self._encoded(block, treatment).sum()).isfinite()):
            raise DataError(f"{type(self).__name__} assigns a dose that is NaN or infinite. Mend its rule.")
        kept = rows.sum(lambda b: b[:, WEIGHT] @ occurs(treatment, self._encoded(b, treatment)).double())
        return support(plan, samples, self.target, None, kept >= (1 - MOST_OUTSIDE) * rows.weight)

    def _encoded(self, block: Tensor, treatment: Column) -> Tensor:
        taken = block[:, treatment.index, None] * treatment.scale + treatment.centre
        return (self.assign(taken, treatment) - treatment.centre) / treatment.scale
