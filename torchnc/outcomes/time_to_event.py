"""A time to an event, summarised as a risk or as a restricted mean."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import SLACK, Column
from torchnc.core.machine import Machine
from torchnc.core.people import People
from torchnc.core.sentences import Name, Part, say
from torchnc.core.transfers import on_device
from torchnc.core.values import is_word
from torchnc.kernels.basis import Expansion, Ones
from torchnc.outcomes.entry import Entrants, LateEvents
from torchnc.outcomes.events import Events
from torchnc.outcomes.horizon import Horizon, Moment
from torchnc.outcomes.mean import FEWEST_EVENTS
from torchnc.outcomes.quantity import MEAN
from torchnc.outcomes.risk import Risk

_LEAST_FOLLOWED = 0.1
"""A time is supported only if this share of the rows is still followed."""
_MOST_UNSEEN = 0.1
"""Near the dose, at most this share may have had under a twentieth of a chance to be followed so long."""
_SOON = 0.02
"""If someone entered within this share of a time, the risk by then is from zero."""


class RiskByTime(Risk):
    """The chance of an event, or of one cause, by each of the horizon's times."""

    def applies(self) -> bool:
        return self.horizon is not None and not self.horizon.restricted

    @property
    def asked(self) -> Horizon:
        assert self.horizon is not None
        return self.horizon

    @property
    def event(self) -> Column:
        assert self.layout.event is not None
        return self.layout.event

    @property
    def outputs(self) -> int:
        return len(self.asked.times)

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        events, risks = self._events
        centres = risks if centred else np.zeros_like(risks)
        scale = max(float(np.mean(risks * (1 - risks))), 1e-6) ** 0.5
        scaled = events, machine.tensor(np.eye(self.outputs) / scale)
        shift = Ones(), machine.tensor(-centres[None] / scale)
        return Expansion.of(scaled, shift), float(centres.mean()), scale

    @property
    def departures(self) -> np.ndarray:
        _, risks = self._events
        return risks - risks.mean()

    @property
    def unasked(self) -> str:
        if self.asked.chosen:
            return ""
        return (
            f"The outcome {self.layout.outcome.name!r} is a time to an event. Give at_time= for the risk by "
            f"then, such as at_time={self.asked.times[0]:g}, or restricted_mean=, or use survival()."
        )

    def ended(self, block: Tensor) -> Tensor:
        """Whether each row had an event that counts, at any time: (b, 1)."""
        codes = on_device(self._codes(self.asked.cause), block.device)
        return (block[:, self.event.index, None] == codes).any(1, keepdim=True).double()

    def tallies(self, block: Tensor) -> Tensor:
        events, _ = self._events
        model = self.asked.censoring
        unseen = model.unseen(block, events.times)
        followed = block[:, model.time, None] >= events.times - SLACK
        lost = ~followed & (block[:, model.event, None] == model.censored)
        return torch.hstack([events.seen(block) > 0, followed, unseen, lost, torch.ones_like(followed)])

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        events, followed, unseen, _, _ = near
        _, all_followed, _, _, total = everyone
        counted = torch.minimum(events, followed) >= FEWEST_EVENTS
        return counted & (unseen <= _MOST_UNSEEN * rows) & (all_followed >= _LEAST_FOLLOWED * total)

    def unknown(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        """Follow-up near the dose has ended, and not because everyone there had an event."""
        _, followed, _, lost, _ = near
        return (followed == 0) & (lost >= FEWEST_EVENTS) & self.asked.chosen

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        return super().cautions(estimates) if self.outputs == 1 else ()

    @property
    def subject(self) -> Column:
        return self.event

    @property
    def columns(self) -> dict[str, Column]:
        return super().columns | {"Event": self.event}

    @property
    def events(self) -> Part:
        cause = self.asked.cause
        if cause is None:
            return Name(self.event.name)
        return str(cause) if is_word(cause) else f"cause {cause}"

    @property
    def words(self) -> str:
        return say("risk of ", self.events, f" by time {self._time}{self.condition}")

    @property
    def amount(self) -> Part:
        return say("the ", self.words)

    @property
    def follow_up(self) -> str:
        event = self.event
        causes = ", ".join(str(event.levels[code]) for code in self._codes(None))
        censored = "No row is censored"
        if event.censored is not None:
            share = event.counts[event.censored] / sum(event.counts)
            censored = f"{share:.0%} censored ({event.name} = {event.levels[event.censored]})"
        return (
            f"{censored}. Events are {event.name} = {causes}. "
            f"The checks and the tuning below are for the {self.words}."
        )

    @property
    def assumptions(self) -> tuple[str, ...]:
        if self.layout.entry is not None:
            return (
                "Given the measured columns, neither entry nor censoring says anything of a person's prospects.",
                "The proportional hazards model of the events is nearly right.",
            )
        return (
            "Given the measured columns, those who were censored had the same prospects as those still followed.",
            "The model of censoring or the model of the events is right.",
        )

    @property
    def method(self) -> str:
        event = self.event
        values = ""
        if event.censored is not None:
            values = say(f" ({event.levels[event.censored]} in ", Name(event.name), ")")
        outcome = say("The outcome was the ", self.words, " (", Name(self.layout.outcome.name), ").")
        if self.layout.entry is not None:
            return say(
                outcome,
                " Late entry and censoring",
                values,
                " were allowed for by a proportional hazards model of the events given the measured columns, corrected "
                "by each row's own follow-up. Rows were weighted by the inverse chance of lasting until entry.",
            )
        weighting = (
            " were allowed for by augmented inverse-probability weights, from proportional hazards models of "
            "censoring and of the events given the measured columns."
        )
        return say(outcome, " Censored rows", values, weighting)

    @property
    def moment(self) -> Moment:
        return Moment(self.asked.times[0], self.asked.cause)

    def counts(self, groups: People, moments: Collection[Moment]) -> list[np.ndarray]:
        """Each cause's events from one time to the next, and then the people who are left."""
        named = {code for x in moments if x.cause is not None for code in self._codes(x.cause)}
        kinds: list[tuple[int, ...]] = [(code,) for code in sorted(named)]
        if any(x.cause is None for x in moments):
            kinds.append(tuple(code for code in self._codes(None) if code not in named))
        times = sorted({x.time for x in moments})
        steps: list[np.ndarray] = []
        for codes in kinds:
            totals = [self._events_by(groups, time, codes) for time in times]
            steps.extend(np.diff(totals, axis=0, prepend=0))
        return [*steps, groups.sizes - sum(steps)]

    def contributions(self, groups: People) -> np.ndarray:
        return groups[self.event] != self.event.censored

    def _events_by(self, groups: People, time: float, codes: tuple[int, ...]) -> np.ndarray:
        def count() -> np.ndarray:
            early = groups[self.layout.outcome] <= (time if math.isinf(time) else self._encoded(time) + SLACK)
            return groups.count(early & np.isin(groups[self.event], codes))

        return groups.memo.once((time, codes), count)

    def _codes(self, cause: object) -> list[int]:
        """The places among the event's levels of one cause or, for None, of all."""
        levels = enumerate(self.event.levels)
        return [code for code, level in levels if code != self.event.censored and cause in (None, level)]

    def _encoded(self, time: float) -> float:
        return (time - self.layout.outcome.centre) / self.layout.outcome.scale

    @property
    def _time(self) -> str:
        return f"{self.asked.times[0]:.10g} {self.layout.outcome.unit}".strip()

    @property
    def condition(self) -> str:
        """The rows say nothing of the time before anyone entered."""
        entry = self.layout.entry
        if entry is None or entry.earliest <= _SOON * self.asked.times[-1]:
            return ""
        return f", among those free of events at about {float(f'{entry.earliest:.2g}'):g}"

    @cached_property
    def _events(self) -> tuple[Events | LateEvents, np.ndarray]:
        asked = self.asked
        times = [self._encoded(time) for time in asked.times]
        codes = self._codes(asked.cause)
        if isinstance(asked.censoring, Entrants):
            return LateEvents.of(asked.censoring, times, codes, asked.restricted)
        return Events.of(asked.censoring, times, codes, asked.restricted)


class Hazard(RiskByTime):
    """Every event counts, whenever it came. It has no target, and serves only for ratios."""

    def applies(self) -> bool:
        return self.horizon is not None and self.horizon.times == (math.inf,)

    def tallies(self, block: Tensor) -> Tensor:
        return self.ended(block)

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        return near[0] >= FEWEST_EVENTS

    def unknown(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        return torch.zeros_like(rows, dtype=torch.bool)[None]

    @property
    def words(self) -> str:
        return say("risk of ", self.events)


class RestrictedMean(RiskByTime):
    """The mean time free of any event, up to the horizon."""

    quantity = MEAN

    def applies(self) -> bool:
        return self.horizon is not None

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        events, lost = self._events
        (limit,) = self.asked.times
        unit = self.layout.outcome.scale
        origin = limit - unit * float(lost[0]) if centred else 0.0
        scale = min(unit, limit / 2)
        scaled = events, machine.tensor([[-unit / scale]])
        shift = Ones(), machine.tensor([[(limit - origin) / scale]])
        return Expansion.of(scaled, shift), origin, scale

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        (limit,) = self.asked.times
        count = int(((estimates < 0) | (estimates > limit * (1 + 1e-9))).sum())
        if not count:
            return ()
        return (
            f"{count} of {len(estimates)} restricted means lie outside [0, {limit:g}]. Do not report them.",
        )

    @property
    def words(self) -> str:
        return f"mean time free of events up to {self._time}{self.condition}"

    @property
    def interval_scales(self) -> str:
        return "the log scale for ratios"
