"""A count of events over a person-time."""

from collections.abc import Collection

import numpy as np
from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.machine import Machine
from torchnc.core.people import People
from torchnc.core.sentences import Name, Part, say
from torchnc.kernels.basis import Expansion
from torchnc.outcomes.horizon import Moment
from torchnc.outcomes.mean import FEWEST_EVENTS, Mean
from torchnc.outcomes.quantity import RATE


class _Counted(Mean):
    """What both definitions of a rate share."""

    quantity = RATE

    @property
    def time(self) -> Column:
        assert self.layout.person_time is not None
        return self.layout.person_time

    def tallies(self, block: Tensor) -> Tensor:
        column = self.layout.outcome
        return block[:, column.index, None] * column.scale + column.centre

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        return near[0] >= FEWEST_EVENTS - 1e-6

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        count = int((~(estimates >= 0)).sum())
        if not count:
            return ()
        return (f"{count} of {len(estimates)} estimated rates are negative. Do not report them.",)

    @property
    def columns(self) -> dict[str, Column]:
        return super().columns | {"Person-time": self.time}

    @property
    def assumptions(self) -> tuple[str, ...]:
        return ("The same assumptions hold for the person-time as for the count.",)

    @property
    def words(self) -> str:
        return say("rate of ", Name(self.layout.outcome.name), " per unit of ", Name(self.time.name))

    @property
    def interval_scales(self) -> str:
        return "the log scale for rates and ratios"

    def counts(self, groups: People, moments: Collection[Moment]) -> list[np.ndarray]:
        return [groups.count(groups.raw(self.layout.outcome))]

    def contributions(self, groups: People) -> np.ndarray:
        """Each count's gap to the one that its person-time predicts."""
        counts = groups.raw(self.layout.outcome)
        times = groups.raw(self.time)
        rates = groups.count(counts) / groups.count(times).clip(1e-300)
        return counts - rates.ravel()[groups.groups] * times


class Rate(_Counted):
    """Events per unit of person-time. The fitted rows hold the count that the mean person-time would give."""

    def applies(self) -> bool:
        return self.layout.rates is not None

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        function, origin, scale = super().target(centred, machine)
        return function, origin / self.time.centre, scale / self.time.centre

    def tallies(self, block: Tensor) -> Tensor:
        time = self.time
        return super().tallies(block) * (1 + block[:, time.index, None] * time.scale / time.centre)

    @property
    def amount(self) -> Part:
        return say("the ", self.words)

    @property
    def method(self) -> str:
        return say(
            "Rates were modelled with person-time (",
            Name(self.time.name),
            ") as the weight, and standardised to that person-time.",
        )


class RatioOfMeans(_Counted):
    """The mean count over the mean person-time. Studies saved in format 2 hold such a rate."""

    def applies(self) -> bool:
        return self.layout.person_time is not None

    @property
    def divisor(self) -> Column:
        return self.time

    @property
    def method(self) -> str:
        return say(
            "A rate is the estimated mean count divided by the estimated mean person-time (",
            Name(self.time.name),
            ").",
        )
