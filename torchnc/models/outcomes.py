"""Kinds of outcome: what stage 2 is to predict, and which estimates are possible and supported."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import SLACK, Label, Layout
from torchnc.core.machine import Machine
from torchnc.core.sentences import Name, Part, say
from torchnc.core.values import is_word
from torchnc.kernels.basis import Expansion, Linear, Ones
from torchnc.models.censoring import MOST_WEIGHT, Censoring
from torchnc.models.events import Events

FEWEST_EVENTS = 5
"""The usual least count for a normal approximation to a proportion."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """What is asked of a time to an event: the risk by each of some times, or the mean time free of events."""

    censoring: Censoring
    times: tuple[float, ...]
    """In the outcome's units."""
    cause: Label | None = None
    """None for any."""
    restricted: bool = False
    chosen: bool = True
    """False for the time at which `fit` runs its checks, before the user has named one."""


@dataclass(frozen=True, eq=False)
class Mean:
    """Any number, whose curve is of means. Other kinds of outcome derive from it."""

    layout: Layout
    horizon: Horizon | None = None

    link = "identity"
    """The scale on which its intervals are symmetric."""
    outputs = 1

    def applies(self) -> bool:
        return True

    @property
    def words(self) -> str:
        """What an estimate is, where the outcome's name does not say."""
        return ""

    @property
    def quantity(self) -> Part:
        """What stage 2 is fitted to, for a sentence that gives an amount of it."""
        return say("the ", self.words) if self.layout.event else Name(self.layout.outcome.name)

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        """Stage 2's target, and the origin and the scale that return it to the outcome's units."""
        column = self.layout.outcome
        origin = column.centre if centred else 0.0
        one, shift = (machine.tensor([[x]]) for x in (1.0, (column.centre - origin) / column.scale))
        return Expansion.of((Linear.of([column], machine.device), one), (Ones(), shift)), origin, column.scale

    @property
    def departures(self) -> np.ndarray:
        """How far each output's own mean lies from a centred target's origin. The target leaves these out too."""
        return np.zeros(1)

    def tallies(self, block: Tensor) -> Tensor:
        """What `enough` needs to have counted near a dose, (b, kinds × outputs). Any events come first."""
        return block[:, :0]

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        """From the `rows` near each dose, their tallies (kinds, outputs, ...), and those of the target population."""
        return torch.ones_like(rows, dtype=torch.bool)[None]

    def unknown(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        """From the same, the points of which the rows say nothing, and which get no estimate."""
        return torch.zeros_like(rows, dtype=torch.bool)[None]

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        """Warnings about estimates that such an outcome cannot have."""
        return ()


class Risk(Mean):
    """A 0/1 outcome."""

    link = "logit"

    def applies(self) -> bool:
        return self.layout.outcome.values == (0.0, 1.0)

    def tallies(self, block: Tensor) -> Tensor:
        return block[:, self.layout.outcome.index, None] > 0

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        return torch.minimum(near[0], rows - near[0]) >= FEWEST_EVENTS

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        count = int(((estimates < -1e-12) | (estimates > 1 + 1e-12)).sum())
        caution = (
            f"{count} of {len(estimates)} estimated risks lie outside [0, 1], where the data say little. They "
            "are marked in valid_risk; do not report them as risks."
        )
        return (caution,) if count else ()


class CountOverTime(Mean):
    """The rate of a study saved in format 2: a count, whose mean is divided by that of the person-time."""

    link = "log"

    def applies(self) -> bool:
        return self.layout.person_time is not None

    @property
    def words(self) -> str:
        assert self.layout.person_time is not None
        return say(
            "rate of ", Name(self.layout.outcome.name), " per unit of ", Name(self.layout.person_time.name)
        )

    def tallies(self, block: Tensor) -> Tensor:
        column = self.layout.outcome
        return block[:, column.index, None] * column.scale + column.centre

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        return near[0] >= FEWEST_EVENTS - 1e-6

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        count = int((~(estimates >= 0)).sum())
        caution = f"{count} of {len(estimates)} estimated rates are negative. Do not report them."
        return (caution,) if count else ()


class Rate(CountOverTime):
    """Events per unit of person-time. The rows hold the count that the mean person-time would give."""

    def applies(self) -> bool:
        return self.layout.rates is not None

    @property
    def quantity(self) -> Part:
        return say("the ", self.words)

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        assert self.layout.person_time is not None
        function, origin, scale = super().target(centred, machine)
        return function, origin / self.layout.person_time.centre, scale / self.layout.person_time.centre

    def tallies(self, block: Tensor) -> Tensor:
        time = self.layout.person_time
        assert time is not None
        return super().tallies(block) * (1 + block[:, time.index, None] * time.scale / time.centre)


class RiskByTime(Risk):
    """The chance of an event, or of one cause, by each of the horizon's times."""

    LEAST_FOLLOWED, MOST_UNSEEN = 0.1, 0.1
    """A time is supported if this share of the rows is still followed, and no more than this share near the dose
    had under a twentieth of a chance to be."""

    def applies(self) -> bool:
        return self.horizon is not None and not self.horizon.restricted

    @property
    def outputs(self) -> int:  # type: ignore[override]
        return len(self._asked.times)

    @property
    def words(self) -> str:
        cause, event = self._asked.cause, self.layout.event
        assert event is not None
        what: Part = Name(event.name) if cause is None else str(cause) if is_word(cause) else f"cause {cause}"
        return say("risk of ", what, f" by time {self._time}")

    @property
    def _time(self) -> str:
        return f"{self._asked.times[0]:.10g} {self.layout.outcome.unit}".strip()

    @property
    def _asked(self) -> Horizon:
        assert self.horizon is not None
        return self.horizon

    @cached_property
    def _events(self) -> tuple[Events, np.ndarray]:
        asked, time, event = self._asked, self.layout.outcome, self.layout.event
        assert event is not None
        causes = [i for i, x in enumerate(event.levels) if i != event.censored and asked.cause in (None, x)]
        return Events.of(
            asked.censoring, [(t - time.centre) / time.scale for t in asked.times], causes, asked.restricted
        )

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        events, risks = self._events
        origin, scale = centred * float(risks.mean()), max(float(np.mean(risks * (1 - risks))), 1e-6) ** 0.5
        parts = np.eye(self.outputs) / scale, -centred * risks[None] / scale
        return Expansion.of(*zip((events, Ones()), map(machine.tensor, parts), strict=True)), origin, scale

    @property
    def departures(self) -> np.ndarray:
        return self._events[1] - self._events[1].mean()

    def tallies(self, block: Tensor) -> Tensor:
        events, model = self._events[0], self._asked.censoring
        unseen = model.weights(block, model.cells(events.times)[None]) > MOST_WEIGHT / 5
        followed = block[:, model.time, None] >= events.times - SLACK
        lost = ~followed & (block[:, model.event, None] == model.censored)
        return torch.hstack([events.seen(block) > 0, followed, unseen, lost, torch.ones_like(followed)])

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        events, followed, unseen, _, _ = near
        counted = torch.minimum(events, followed) >= FEWEST_EVENTS
        return (
            counted & (unseen <= self.MOST_UNSEEN * rows) & (everyone[1] >= self.LEAST_FOLLOWED * everyone[4])
        )

    def unknown(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        """Follow-up near the dose has ended, and not because everyone there had an event."""
        _, followed, _, lost, _ = near
        return (followed == 0) & (lost >= FEWEST_EVENTS) & self._asked.chosen

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        return super().cautions(estimates) if self.outputs == 1 else ()


class RestrictedMean(RiskByTime):
    """The mean time free of any event, up to the horizon."""

    link = "identity"

    def applies(self) -> bool:
        return self.horizon is not None

    @property
    def words(self) -> str:
        return f"mean time free of events up to {self._time}"

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        (events, lost), (limit,), unit = self._events, self._asked.times, self.layout.outcome.scale
        origin, scale = centred * (limit - unit * float(lost[0])), min(unit, limit / 2)
        parts = [[-unit / scale]], [[(limit - origin) / scale]]
        return Expansion.of(*zip((events, Ones()), map(machine.tensor, parts), strict=True)), origin, scale

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        limit = self._asked.times[0]
        count = int(((estimates < 0) | (estimates > limit * (1 + 1e-9))).sum())
        caution = (
            f"{count} of {len(estimates)} restricted means lie outside [0, {limit:g}]. Do not report them."
        )
        return (caution,) if count else ()


OUTCOMES: list[type[Mean]] = [RiskByTime, RestrictedMean, Rate, CountOverTime, Risk, Mean]
"""The first that applies is the outcome's kind."""


def outcome_kind(layout: Layout, horizon: Horizon | None = None) -> Mean:
    return next(found for kind in OUTCOMES if (found := kind(layout, horizon)).applies())
