"""What the search explains: the negative controls, the treatment, and the outcome given those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchnc.core.blocks import beside
from torchnc.core.columns import WEIGHT, Column
from torchnc.core.rows import PILOT_ROWS, Rows
from torchnc.core.transfers import on_host
from torchnc.features.linear import few_levels, jumps_at_zero, unexposed
from torchnc.kernels.basis import Basis, Linear
from torchnc.kernels.fused import side_by_side
from torchnc.kernels.splines import Quantiles

DOSE = "dose"
OUTCOME = "outcome"
"""The role of the last targets."""
_DIRECTIONS = 3
"""Of each role. One with more columns is searched through its principal components."""
_OUTCOMES = 6
"""The same, of several outcomes."""
_FARTHEST = 3.0
"""Scores are cut off here before they are raised to a power."""


@dataclass(frozen=True, eq=False)
class Targets:
    rows: Rows
    """With the targets as their last columns."""
    basis: Basis
    places: dict[str, range]
    """Each role's targets. Any others stand before the outcome only to take out what they explain of it."""
    spreads: list[float]
    """The standard deviation that each had, before it was made 1."""

    @classmethod
    def of(cls, rows: Rows, roles: Mapping[str, Sequence[Column]], outcome: Tensor | None) -> Self:
        """`outcome` has a value for each row, (rows, k)."""
        (pilot,) = on_host(rows.sample(PILOT_ROWS, 0))
        parts = {name: _scores(rows, pilot, columns, name == DOSE) for name, columns in roles.items()}
        if outcome is not None:
            columns = [column for own in roles.values() for column in few_levels(own)]
            parts[""] = _principal(_bends(rows, columns, list(parts.values())), rows.values, 64)
            parts[OUTCOME] = _principal(outcome.clone(), rows.values, _OUTCOMES)
        return cls.holding(rows, parts)

    @classmethod
    def holding(cls, rows: Rows, parts: Mapping[str, Tensor]) -> Self:
        stored = rows.values.shape[1]
        places = {}
        start = 0
        for name, values in parts.items():
            places[name] = range(start, start := start + values.shape[1])
        places.pop("", None)
        wider = beside(rows.values, *parts.values())
        spreads = _standardise(wider[:, stored:], rows.values)
        basis = Linear.of(range(stored, stored + start), wider.device)
        return cls(replace(rows, values=wider), basis, places, spreads.tolist())

    def given(self, values: Tensor) -> Self:
        """With more targets that only stand before the outcome."""
        own = self.values
        start = self.places[OUTCOME].start
        parts = {name: own[:, places.start : places.stop] for name, places in self.places.items()}
        unscored = own[:, len(self.scored) - len(self.places[OUTCOME]) : start]
        parts |= {"": beside(unscored, values), OUTCOME: parts.pop(OUTCOME)}
        return self.holding(self.bare, parts)

    @property
    def bare(self) -> Rows:
        """The rows without the targets."""
        return replace(self.rows, values=self.rows.values[:, : -self.basis.width])

    @property
    def values(self) -> Tensor:
        """(rows, targets)."""
        return self.rows.values[:, -self.basis.width :]

    @property
    def scored(self) -> list[int]:
        return [place for own in self.places.values() for place in own]


def _scores(rows: Rows, pilot: Tensor, columns: Sequence[Column], smooth: bool) -> Tensor:
    """Numbers are taken as normal scores, so that a few extreme values neither hide a pattern nor pass for one.

    A `smooth` scale lacks their sampling wiggles, which could pass for bends.
    """
    machine = rows.machine
    quantiles = {column: Quantiles.of(pilot, column.index) for column in columns if not column.discrete}
    curved = {column: own for column, own in quantiles.items() if len(own.knots) > 2}
    scale = Quantiles.unskewed if smooth else Quantiles.normal_scores
    bases: list[Basis] = [own.spline(scale(own)[:, None], machine) for own in curved.values()]
    bases += [unexposed(column, machine.device) for column in curved if jumps_at_zero(column)]
    plain = [column for column in columns if column not in curved]
    bases.append(Linear.of(few_levels(plain) or plain[:1], machine.device))
    return _principal(side_by_side(bases, machine.device)(rows.values), rows.values, _DIRECTIONS)


def _bends(rows: Rows, columns: Sequence[Column], scores: list[Tensor]) -> Tensor:
    """The columns in their own units, with the scores' squares, cubes and products."""
    values = beside(*scores)
    _standardise(values, rows.values)
    values.clamp_(-_FARTHEST, _FARTHEST)
    products = [values[:, place, None] * values[:, : place + 1] for place in range(values.shape[1])]
    return beside(Linear.of(columns, values.device)(rows.values), values**3, *products)


def _standardise(values: Tensor, sample: Tensor) -> Tensor:
    """Give the values mean 0 and variance 1, in place, and return the standard deviations that they had."""
    shares = sample[:, WEIGHT] / sample[:, WEIGHT].sum()
    values.sub_(shares @ values)
    spreads = (shares @ values.square()).clamp_min(1e-20).sqrt()
    values.div_(spreads)
    return spreads


def _principal(values: Tensor, sample: Tensor, count: int) -> Tensor:
    if values.shape[1] <= count:
        return values
    _standardise(values, sample)
    vectors = torch.linalg.eigh((values.T * sample[:, WEIGHT]) @ values)[1]
    return values @ vectors.flip(1)[:, :count]
