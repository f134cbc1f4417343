"""The estimand of rules that change each person's dose."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import COPIES, Column, Label
from torchnc.core.errors import DataError
from torchnc.core.memo import Memo
from torchnc.core.rows import Rows
from torchnc.core.samples import Samples
from torchnc.core.transfers import on_device, on_host
from torchnc.core.validation import Number, Value, by_shape, checked, table
from torchnc.estimands.base import Estimand
from torchnc.estimands.set_doses import SetDoses
from torchnc.estimands.support import FEWEST_ROWS, MOST_OUTSIDE, Support, occurs, reach, support, target_sums
from torchnc.features.linear import jumps_at_zero
from torchnc.plans.plan import Plan
from torchnc.solvers import Functional
from torchnc.tables import encode_value

OBSERVED = "observed"
_STEPS: dict[str, Callable[[np.ndarray, Any], Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "cap": np.minimum,
    "floor": np.maximum,
    "set": lambda doses, value: np.full(len(doses), value, dtype=object),
}
PlainRule = Annotated[Any, by_shape(Mapping, table(dict.fromkeys(_STEPS, Number) | {"set": Value}), Value)]
"""A dose for everyone, or a table of steps."""


@dataclass(frozen=True)
class Policies(Estimand):
    """The doses as observed, and then as each rule would change them."""

    rules: Mapping[str, Any]
    _tables: Memo = field(default_factory=Memo, repr=False, compare=False, kw_only=True)

    @classmethod
    def of(cls, rules: object) -> "Policies":
        if not isinstance(rules, Mapping) or not rules or OBSERVED in rules:
            raise DataError(
                f"Give the policies as a dict of rules by name, such as {{'halve': lambda d: d / 2}}. None may be "
                f"named {OBSERVED!r}, which is always included."
            )
        for name, rule in rules.items():
            if isinstance(rule, Mapping) and not checked(PlainRule, rule, f"The rule {name!r}"):
                raise DataError(f"The rule {name!r} is empty. Give it one of {', '.join(_STEPS)}.")
        return cls({str(name): rule for name, rule in rules.items()})

    def names(self) -> Sequence[Label]:
        return [OBSERVED, *self.rules]

    def assign(self, taken: Tensor, treatment: Column) -> Tensor:
        """On the host, where a rule sees the doses as the user wrote them."""
        doses = _as_written(on_host(taken)[0].numpy()[:, 0], treatment)
        given = (
            np.array(treatment.levels, dtype=object)[doses.astype(int)] if treatment.categorical else doses
        )
        new = [_applied(name, rule, given, treatment) for name, rule in self.rules.items()]
        return on_device(np.column_stack([doses, *new]), taken.device)

    def functional(self, plan: Plan, samples: Samples) -> Functional:
        return self._table(plan, samples).functional(plan, samples)

    def support(self, plan: Plan, samples: Samples) -> Support:
        """A rule is supported if at most 5% of those whom it changes get a dose that few rows are near."""
        treatment = plan.layout.treatment
        rules = self._table(plan, samples)
        doses, copies = _doses(samples.second, treatment)
        taken, *assigned = (
            (column - treatment.centre) / treatment.scale for column in rules.doses.T.contiguous()
        )
        below = torch.cat([copies.new_zeros(1), copies.cumsum(0)])
        margin = reach(plan, treatment)
        # Beside a jump at zero, the unexposed are near only one another.
        zero = -treatment.centre / treatment.scale + 1e-9 if jumps_at_zero(treatment) else -math.inf
        changed = []
        lacking = []
        for new in (taken, *assigned):
            low = new - margin
            high = new + margin
            low = torch.where(new > zero, low.clamp_min(zero), low)
            high = torch.where(new > zero, high, zero)
            near = below[torch.searchsorted(doses, high, right=True)] - below[torch.searchsorted(doses, low)]
            changed.append((new - taken).abs() > 1e-9)
            lacking.append(changed[-1] & (~occurs(treatment, new) | (near < FEWEST_ROWS)))
        flags = torch.stack([*changed, *lacking], dim=1)
        rows = self.target.population or samples.whole

        def own(block: Tensor) -> Tensor:
            return flags[rules.places(block[:, treatment.index] * treatment.scale + treatment.centre)]

        moved, outside = target_sums(plan, self.target, rows, own).T.chunk(2, dim=1)
        found = support(plan, samples, self.target, None, outside <= MOST_OUTSIDE * moved)
        constant = (rules.doses[:, 1:] == rules.doses[0, 1:]).all(0).tolist()
        for place in np.flatnonzero(constant) + 1:
            dose = float(rules.doses[0, place])
            one = SetDoses(
                [treatment.levels[int(dose)] if treatment.categorical else dose], target=self.target
            )
            found = found.replacing(int(place), len(changed), plan.kind.outputs, one.support(plan, samples))
        return found

    def _table(self, plan: Plan, samples: Samples) -> "_Tabulated":
        rows = self.target.population or samples.whole
        treatment = plan.layout.treatment

        def tabulate() -> Tensor:
            taken, copies = _doses(rows, treatment)
            if any(map(callable, self.rules.values())):
                # A function may look at everyone's doses, as a cap at the median does.
                rows.machine.require(
                    (4 + 2 * len(self.rules)) * int(copies.sum()),
                    "A rule that is a function of every person's dose",
                    "Write it as steps, such as {'cap': 10}, or raise memory_budget.",
                )
                taken = taken.repeat_interleave(copies.long())
            doses = self.assign((taken * treatment.scale + treatment.centre)[:, None], treatment)
            repeated = taken.diff() == 0
            for name, column in zip(self.rules, doses.T[1:], strict=True):
                if bool(((column.diff() != 0) & repeated).any()):
                    raise DataError(
                        f"The rule {name!r} gives different doses to people who took the same one. A rule must "
                        "depend on the dose alone."
                    )
            return rows.machine.processes.agreed(torch.cat([doses[:1], doses[1:][~repeated]]))

        return _Tabulated(self.names(), self._tables.once(rows, tabulate), target=self.target)


@dataclass(frozen=True, eq=False)
class _Tabulated(Estimand):
    """The rules' doses for each dose that was taken, in rising order."""

    labels: Sequence[Label]
    doses: Tensor

    @cached_property
    def _edges(self) -> Tensor:
        return (self.doses[1:, 0] + self.doses[:-1, 0]) / 2

    def names(self) -> Sequence[Label]:
        return self.labels

    def assign(self, taken: Tensor, treatment: Column) -> Tensor:
        return self.doses[self.places(taken[:, 0])]

    def places(self, taken: Tensor) -> Tensor:
        return torch.searchsorted(self._edges, taken.contiguous())


def _doses(rows: Rows, treatment: Column) -> tuple[Tensor, ...]:
    """All processes' encoded doses in rising order, with their copies."""
    columns = rows.machine.tensor([treatment.index, COPIES], torch.long)
    (own,) = on_host(replace(rows, derived=()).map(lambda block: block.index_select(1, columns)))
    every = rows.machine.tensor(torch.cat(rows.machine.processes.gather(own)))
    return every[every[:, 0].argsort()].T.contiguous().unbind()


def _as_written(doses: np.ndarray, treatment: Column) -> np.ndarray:
    """Without the rounding of encoding, which would make a rule such as `d == 0` or `d > 20` miss."""
    largest = max(-treatment.low, treatment.high, 1e-300)
    return doses.round(13 - math.ceil(math.log10(largest))) + 0.0


def _applied(name: str, rule: Any, doses: np.ndarray, treatment: Column) -> np.ndarray:
    """The rule's doses in raw units, or as places among the levels."""
    try:
        if isinstance(rule, Mapping):
            if treatment.categorical and set(rule) != {"set"}:
                raise DataError(f"{treatment.name!r} has levels, which can only be set.")
            new = doses
            for step, value in rule.items():
                new = _STEPS[step](new, value)
        else:
            new = _called(rule, doses) if callable(rule) else _STEPS["set"](doses[:1], rule)
        new = np.broadcast_to(np.asarray(new), doses.shape)
        if treatment.categorical or new.dtype.kind not in "biuf":
            codes = {value: encode_value(treatment, value) for value in dict.fromkeys(new.tolist())}
            new = np.array([codes[value] for value in new.tolist()]) * treatment.scale + treatment.centre
    except Exception as error:
        raise DataError(f"The rule {name!r} fails on the doses of {treatment.name!r}: {error}") from error
    if not (finite := np.isfinite(new)).all():
        raise DataError(
            f"The rule {name!r} gives {new[finite.argmin()]} for the dose {doses[finite.argmin()]:g}. Make it return "
            "a number for every dose."
        )
    return new.astype(float)


def _called(rule: Callable[[Any], Any], doses: np.ndarray) -> Any:
    """A function may be written for an array, for a tensor or for one dose."""
    with np.errstate(all="ignore"):
        try:
            return rule(doses.copy())
        except (TypeError, ValueError, AttributeError):
            pass
        try:
            new = {dose: rule(dose) for dose in dict.fromkeys(doses.tolist())}
        except (TypeError, AttributeError):
            return rule(torch.from_numpy(doses.copy())).numpy()
        return [new[dose] for dose in doses.tolist()]
