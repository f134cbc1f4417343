"""Kinds of outcome: what stage 2 is to predict, and which estimates are possible."""

import numpy as np
from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.machine import Machine
from torchnc.kernels.basis import Expansion, Linear, Ones


class Mean:
    """Any number, whose curve is of means. Other kinds of outcome derive from it."""

    fewest_events: int | None = None
    """The rows with an event, and without one, that support a dose. None if there are no events to count."""

    def __init__(self, column: Column) -> None:
        self.column = column

    def applies(self) -> bool:
        return True

    def target(self, origin: float, machine: Machine) -> Expansion:
        """Stage 2's target: the outcome less `origin`, over its scale."""
        one, shift = (machine.tensor([[x]]) for x in (1.0, (self.column.centre - origin) / self.column.scale))
        return Expansion.of((Linear.of([self.column], machine.device), one), (Ones(), shift))

    def events(self, block: Tensor) -> Tensor:
        return block[:, self.column.index, None] > 0

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        """Warnings about estimates that such an outcome cannot have."""
        return ()


class Risk(Mean):
    """A 0/1 outcome."""

    fewest_events = 5
    """The usual least count for a normal approximation to a proportion."""

    def applies(self) -> bool:
        return self.column.values == (0.0, 1.0)

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        count = int(((estimates < 0) | (estimates > 1)).sum())
        caution = (
            f"{count} of {len(estimates)} estimated risks lie outside [0, 1], where the data say little. They "
            "are marked in valid_risk; do not report them as risks."
        )
        return (caution,) if count else ()


OUTCOMES: list[type[Mean]] = [Risk, Mean]
"""The first that applies to a column is its kind."""


def outcome_kind(column: Column) -> Mean:
    return next(found for kind in OUTCOMES if (found := kind(column)).applies())
