"""Many explicit features in a few large operations.

A model's terms are dozens of small bases that share their factors. Each feature is a scaled product of *primitives*:
a column, a flag or a spline. A fused basis evaluates each primitive once and each distinct product once, with the
features as rows in memory, where picking some of them is a plain copy.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnc.core.memo import remembered
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.basis import (
    Applied,
    Basis,
    Equals,
    Expansion,
    Interaction,
    Linear,
    Masked,
    Ones,
    Predicted,
    Products,
    Sections,
    Stack,
)
from torchnc.kernels.kernel import flags_last
from torchnc.kernels.splines import Spline, Splines
from torchnc.kernels.strata import Stratified, indicators

_FUSABLE = (Ones, Linear, Spline, Equals, Masked, Interaction, Products, Predicted, Stack)
_MOST_PREPARED = 4096
"""More centres would hold much memory, and are whole tables whose preparation is a small part of the work."""
_Monomials = tuple[np.ndarray, np.ndarray]
"""For each feature its primitives, (width, depth), padded with the constant's 0; and its scale."""


class Monomials(Basis):
    """Products of primitives, which are a constant and then the features of each part."""

    parts: Sequence[Basis]
    first: Tensor
    """Each product's first primitive. Those with the most come first."""
    second: Tensor
    """For as many as have one."""
    others: Tensor
    """(the greatest number less 2, as many as have a third), padded with the constant."""

    @property
    def width(self) -> int:
        return self.first.shape[0]

    @property
    def footprint(self) -> int:
        return max(self.width, sum(part.footprint for part in self.parts))

    def forward(self, rows: Tensor) -> Tensor:
        primitives = torch.cat([rows.new_ones(1, rows.shape[0]), *(part(rows).T for part in self.parts)])
        features = primitives.index_select(0, self.first)
        for factor in (self.second, *self.others.unbind()):
            features[: factor.shape[0]].mul_(primitives.index_select(0, factor))
        return features.T


class _Lines(Linear):
    """With the features as rows in memory."""

    def forward(self, rows: Tensor) -> Tensor:
        values = rows.T.index_select(0, self.index)
        if count := self.codes.shape[0]:
            flags = values[-count:]
            flags.copy_(flags == self.codes[:, None])
        return values.sub_(self.centres[:, None]).T


class Fused(Basis):
    """Each feature is one of the monomials, times a scale."""

    monomials: Monomials
    places: Tensor
    scales: Tensor
    """(width, 1)."""

    @property
    def width(self) -> int:
        return self.places.shape[0]

    @property
    def footprint(self) -> int:
        return max(self.width, self.monomials.footprint)

    def forward(self, rows: Tensor) -> Tensor:
        return self.monomials(rows).T.index_select(0, self.places).mul_(self.scales).T

    def rmatmul(self, rows: Tensor, values: Tensor) -> Tensor:
        return self.monomials.rmatmul(rows, values).index_select(0, self.places) * self.scales


class Prepared(Sections):
    """With the work on the centres done once. They must then stay as they are, and where they are."""

    @cached_property
    def _against(self) -> list[Callable[[Any], Tensor]]:
        return list(super()._against_tiles())

    def _against_tiles(self) -> Iterable[Callable[[Any], Tensor]]:
        return self._against

    def forward(self, rows: Tensor) -> Tensor:
        first, *others = self._tiles(rows)
        return torch.hstack([first, *others]) if others else first


def prepared(basis: Basis) -> Basis:
    if type(basis) is not Sections:
        return basis
    if basis.width <= _MOST_PREPARED:
        return Prepared(basis.kernel, basis.centres, basis.tile, basis.precision)
    return (
        Stratified(basis.kernel, basis.centres, basis.tile, basis.precision)
        if indicators(basis.kernel)
        else basis
    )


def fused(basis: Basis, device: torch.device, movable: bool = False) -> Basis:
    """The same function, to be evaluated on many rows. It can be neither split nor saved.

    Only a `movable` one may be compiled, moved or given other values, as a module is.
    """
    if isinstance(basis, Applied):
        return Applied(fused(basis.inner, device, movable), fused(basis.outer, device, movable))
    if not isinstance(basis, Expansion):
        return (
            side_by_side([basis], device)
            if type(basis) in _FUSABLE
            else basis
            if movable
            else prepared(basis)
        )
    explicit = [(part, values) for part, values in basis.pairs if type(part) in _FUSABLE]
    others = [
        (fused(part, device, movable), values) for part, values in basis.pairs if type(part) not in _FUSABLE
    ]
    if explicit:
        whole = _compiled(tuple(p for p, _ in explicit), device)
        values = torch.cat([v for _, v in explicit])
        merged = values.new_zeros(whole.monomials.width, values.shape[1])
        others.append((whole.monomials, merged.index_add_(0, whole.places, values * whole.scales)))
    return Expansion.of(*others)


def side_by_side(bases: Iterable[Basis], device: torch.device) -> Basis:
    """`Stack(bases)`, fused."""
    return _compiled(tuple(bases), device)


def moments(bases: Iterable[Basis], device: torch.device) -> Callable[[Tensor, Tensor], Tensor]:
    """The function from rows and values to each basis's featuresᵀ @ values, one above the other."""
    every = [prepared(basis) for basis in bases]
    explicit = [basis for basis in every if type(basis) in _FUSABLE]
    whole = side_by_side(explicit, device)
    widths = [basis.width for basis in explicit]

    def sums(rows: Tensor, values: Tensor) -> Tensor:
        parts = iter(whole.rmatmul(rows, values).split(widths) if explicit else ())
        return torch.cat([next(parts) if type(b) in _FUSABLE else b.rmatmul(rows, values) for b in every])

    return sums


def _compiled(bases: tuple[Basis, ...], device: torch.device) -> Fused:
    return remembered((Fused, bases, device), partial(_compile, bases, device))


def _compile(bases: tuple[Basis, ...], device: torch.device) -> Fused:
    program = _Program(bases)
    factors, scales = _stacked([program.monomials(basis) for basis in bases])
    factors = -np.sort(-np.pad(factors, [(0, 0), (0, 1)]), axis=1)
    keys, places = np.unique(np.c_[-np.count_nonzero(factors, axis=1), factors], axis=0, return_inverse=True)
    degrees = -keys[:, 0]
    distinct = keys[:, 1:].T
    parts, numbers = program.primitives(set(distinct.flat), device)
    chosen = distinct[0], distinct[1, degrees > 1], distinct[2 : degrees.max(initial=2), degrees > 2]
    return Fused(
        Monomials(
            parts, *(on_device(np.ascontiguousarray(numbers[part]), device, torch.long) for part in chosen)
        ),
        on_device(places.reshape(-1), device, torch.long),
        on_device(scales[:, None], device),
    )


class _Program:
    """The primitives of some bases, numbered from 1 as they are met."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        tensors = {id(t): t for basis in bases for t in _tensors(basis)}
        self.host = dict(zip(tensors, (t.numpy() for t in on_host(*tensors.values())), strict=True))
        self.numbers: dict[tuple[Any, ...], int] = {}
        """By column, level and centre for a linear feature, and otherwise by basis and place."""
        self.known: dict[Basis, _Monomials] = {}

    def monomials(self, basis: Basis) -> _Monomials:
        if basis not in self.known:
            self.known[basis] = self._expand(basis)
        return self.known[basis]

    def _expand(self, basis: Basis) -> _Monomials:
        host = self.host
        match basis if type(basis) in _FUSABLE else None:
            case Ones():
                return np.zeros((basis.width, 1), int), np.ones(basis.width)
            case Stack(parts=parts):
                return _stacked([self.monomials(part) for part in parts])
            case Predicted(stored=stored):
                return self.monomials(stored)
            case Masked(basis=inner, kept=kept):
                factors, scales = self.monomials(inner)
                return factors * host[id(kept)][:, None], np.where(host[id(kept)], scales, 1.0)
            case Interaction(left=left, right=right):
                return self._products(
                    left, right, *np.divmod(np.arange(basis.width), max(right.width, 1)), 1.0
                )
            case Products(left=left, right=right, left_index=i, right_index=j, scales=own):
                return self._products(left, right, host[id(i)], host[id(j)], host[id(own)])
            case Linear(columns=columns, codes=codes, centres=centres):
                levels = np.r_[np.full(len(columns) - len(codes), -1), host[id(codes)]].astype(int)
                keys: list[tuple[Any, ...]] = list(
                    zip(columns, levels.tolist(), host[id(centres)].tolist(), strict=True)
                )
            case _:
                keys = [(basis, place) for place in range(basis.width)]
        numbers = [self.numbers.setdefault(key, len(self.numbers) + 1) for key in keys]
        return np.array(numbers, int)[:, None], np.ones(basis.width)

    def _products(
        self, left: Basis, right: Basis, i: np.ndarray, j: np.ndarray, scales: np.ndarray | float
    ) -> _Monomials:
        a = self.monomials(left)
        b = self.monomials(right)
        return np.hstack([a[0][i], b[0][j]]), a[1][i] * b[1][j] * scales

    def primitives(self, used: set[int], device: torch.device) -> tuple[list[Basis], np.ndarray]:
        """The bases that give the `used` primitives, and for each number its place among their features."""
        keys = [key for key, number in self.numbers.items() if number in used]
        lines = sorted((key for key in keys if len(key) == 3), key=lambda key: key[1] >= 0)
        owned = [key for key in keys if len(key) == 2]
        curves = [key for key in owned if type(key[0]) is Spline]
        others = list(dict.fromkeys(basis for basis, _ in owned if type(basis) is not Spline))
        tables = [
            (b.column, self.host[id(b.knots)], self.host[id(b.coefficients)][..., k]) for b, k in curves
        ]
        parts: list[Basis] = [
            *([_Lines(tuple(key[0] for key in lines), *flags_last(lines, device))] if lines else []),
            *([Splines.of(tables, device)] if tables else []),
            *(
                fused(basis, device, movable=True) if isinstance(basis, Expansion | Applied) else basis
                for basis in others
            ),
        ]
        order = [*lines, *curves, *((basis, place) for basis in others for place in range(basis.width))]
        places = np.zeros(len(self.numbers) + 1, int)
        places[[self.numbers[key] for key in order]] = np.arange(len(order)) + 1
        return parts, places


def _tensors(basis: Basis) -> list[Tensor]:
    """Those that compiling reads."""
    match basis if type(basis) in _FUSABLE else None:
        case Stack(parts=parts):
            return [tensor for part in parts for tensor in _tensors(part)]
        case Masked() | Interaction() | Products() | Predicted() | Linear() | Spline():
            inner = [t for part in basis.children() if isinstance(part, Basis) for t in _tensors(part)]
            return [*basis.buffers(recurse=False), *inner]
    return []


def _stacked(parts: Sequence[_Monomials]) -> _Monomials:
    depth = max((factors.shape[1] for factors, _ in parts), default=1)
    padded = [np.pad(factors, [(0, 0), (0, depth - factors.shape[1])]) for factors, _ in parts]
    return np.vstack([np.zeros((0, depth), int), *padded]), np.concatenate([[], *(s for _, s in parts)])
