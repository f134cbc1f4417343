"""Many explicit features in a few large operations.

A model's terms are dozens of small bases that share their factors. Each feature is a scaled product of *primitives*:
a column, a flag or a spline. This module finds them, and each distinct product of them.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial, reduce
from typing import Any, TypeGuard, cast

import numpy as np
import torch
from torch import Tensor

from torchnc.core.memo import Memo, remembered
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.basis import (
    Applied,
    Basis,
    Equals,
    Expansion,
    Interaction,
    Levels,
    Linear,
    Masked,
    Ones,
    Predicted,
    Products,
    Stack,
    indexed,
)
from torchnc.kernels.kernel import flags_last
from torchnc.kernels.local import Bumps, Grid, ManyBumps
from torchnc.kernels.monomials import Fused, Mixed, Monomials
from torchnc.kernels.prepared import prepared
from torchnc.kernels.splines import Spline, Splines

_FUSABLE = (
    Ones,
    Linear,
    Spline,
    Equals,
    Masked,
    Interaction,
    Products,
    Predicted,
    Stack,
    Levels,
    Bumps,
    Grid,
)
_Key = tuple[Any, ...]
"""A primitive: the column, level and centre of a linear feature, and otherwise a basis and a place."""
_Sum = tuple[np.ndarray, Tensor]
"""Some primitives, and their coefficients in each output."""
_Monomials = tuple[np.ndarray, np.ndarray]
"""For each feature its primitives, (width, depth), padded with the constant's 0; and its scale."""


def fused(basis: Basis, device: torch.device, movable: bool = False) -> Basis:
    """The same function, to be evaluated on many rows. It can be neither split nor saved.

    Only a `movable` one may be compiled, moved or given other values, as a module is.
    """
    if isinstance(basis, Applied):
        return Applied(fused(basis.inner, device, movable), fused(basis.outer, device, movable))
    if not isinstance(basis, Expansion):
        return side_by_side([basis], device) if _fusable(basis) else basis if movable else prepared(basis)
    explicit = [(part, values) for part, values in basis.pairs if _fusable(part)]
    others = [(fused(part, device, movable), values) for part, values in basis.pairs if not _fusable(part)]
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
    explicit = [basis for basis in every if _fusable(basis)]
    whole = side_by_side(explicit, device)
    widths = [basis.width for basis in explicit]

    def sums(rows: Tensor, values: Tensor) -> Tensor:
        parts = iter(whole.rmatmul(rows, values).split(widths) if explicit else ())
        return torch.cat([next(parts) if _fusable(b) else b.rmatmul(rows, values) for b in every])

    return sums


def _fusable(basis: Basis) -> bool:
    return type(basis) in _FUSABLE and not indexed(basis)


def _compiled(bases: tuple[Basis, ...], device: torch.device) -> Fused:
    return remembered((Fused, bases, device), partial(_compile, bases, device))


def _compile(bases: tuple[Basis, ...], device: torch.device) -> Fused:
    program = _Program(bases)
    factors, scales = _stacked([program.monomials(basis) for basis in bases])
    factors = -np.sort(-np.pad(factors, [(0, 0), (0, 1)]), axis=1)
    keys, places = np.unique(np.c_[-np.count_nonzero(factors, axis=1), factors], axis=0, return_inverse=True)
    degrees = -keys[:, 0]
    distinct = keys[:, 1:].T
    parts, later, numbers = program.primitives(set(distinct.flat), device)
    chosen = distinct[0], distinct[1, degrees > 1], distinct[2 : degrees.max(initial=2), degrees > 2]
    return Fused(
        Monomials(
            parts,
            later,
            *(on_device(np.ascontiguousarray(numbers[part]), device, torch.long) for part in chosen),
        ),
        on_device(places.reshape(-1), device, torch.long),
        on_device(scales[:, None], device),
    )


class _Program:
    """The primitives of some bases, numbered from 1 as they are met."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        tensors = {id(t): t for basis in bases for t in _tensors(basis)}
        self.host = dict(zip(tensors, (t.numpy() for t in on_host(*tensors.values())), strict=True))
        self.numbers: dict[_Key, int] = {}
        self.known: dict[Basis, _Monomials] = {}
        self.sums = Memo()
        self.bumps: dict[tuple[int, bytes], Basis] = {}
        """Patterns often have equal ones, and the first stands for all."""

    def monomials(self, basis: Basis) -> _Monomials:
        if basis not in self.known:
            self.known[basis] = self._expand(basis)
        return self.known[basis]

    def _expand(self, basis: Basis) -> _Monomials:
        host = self.host
        match basis if _fusable(basis) else None:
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
                return _every_product(self.monomials(left), self.monomials(right))
            case Grid(factors=parts):
                return reduce(_every_product, map(self.monomials, parts))
            case Products(left=left, right=right, left_index=i, right_index=j, scales=own):
                factors, scales = _products(
                    self.monomials(left), self.monomials(right), host[id(i)], host[id(j)]
                )
                return factors, scales * host[id(own)]
            case Linear(columns=columns, codes=codes, centres=centres):
                levels = np.r_[np.full(len(columns) - len(codes), -1), host[id(codes)]].astype(int)
                keys: list[_Key] = list(
                    zip(columns, levels.tolist(), host[id(centres)].tolist(), strict=True)
                )
            case Levels(column=column, count=count):
                keys = [(column, code, 0.0) for code in range(count)]
            case Bumps(column=column, knots=knots):
                first = self.bumps.setdefault((column, host[id(knots)].tobytes()), basis)
                keys = [(first, place) for place in range(basis.width)]
            case _:
                keys = [(basis, place) for place in range(basis.width)]
        numbers = [self.numbers.setdefault(key, len(self.numbers) + 1) for key in keys]
        return np.array(numbers, int)[:, None], np.ones(basis.width)

    def primitives(self, used: set[int], device: torch.device) -> tuple[list[Basis], list[Basis], np.ndarray]:
        """`Monomials.parts` and `later` for the `used` primitives, and each number's place among their features."""
        sums = self._sums_among(used)
        used = used.union(*(numbers.flat for numbers, _ in sums.values()))
        keys = [key for key, number in self.numbers.items() if number in used and key[0] not in sums]
        parts, order = self._parts(keys, device)
        order += [(basis, place) for basis in sums for place in range(basis.width)]
        places = np.zeros(len(self.numbers) + 1, int)
        places[[self.numbers[key] for key in order]] = np.arange(len(order)) + 1
        later: list[Basis] = []
        for basis, (numbers, values) in sums.items():
            weights = values.new_zeros(places[numbers].max() + 1, values.shape[1])
            weights.index_add_(0, on_device(places[numbers], device, torch.long), values)
            later.append(Applied(Mixed(weights), fused(basis.outer, device, movable=True)))
        return parts, later, places

    def _sums_among(self, used: Collection[int]) -> dict[Applied, _Sum]:
        """The bases that are applied to sums of primitives, each after any that its own sums read."""
        keys = (key for key, number in self.numbers.items() if number in used and _of_sums(key[0]))
        sums: dict[Applied, _Sum] = {}
        for basis in dict.fromkeys(key[0] for key in keys):
            own = self.sums.once(basis, partial(self._sums, basis.inner))
            sums |= self._sums_among(set(own[0].flat))
            sums[basis] = own
        return sums

    def _sums(self, function: Expansion) -> _Sum:
        """Whatever in it is not a primitive is added up apart, and becomes one."""

        def primitive(basis: Basis) -> bool:
            return _fusable(basis) and bool((np.count_nonzero(self.monomials(basis)[0], axis=1) <= 1).all())

        pairs: list[tuple[Basis, Tensor]] = []
        others: list[tuple[Basis, Tensor]] = []
        for pair in function.pairs:
            (pairs if primitive(pair[0]) else others).append(pair)
        if others:
            pairs.append((Expansion.of(*others), torch.ones_like(others[0][1][0]).diag()))
        factors, scales = _stacked([self.monomials(basis) for basis, _ in pairs])
        values = torch.cat([coefficients for _, coefficients in pairs])
        return factors.max(1), values * on_device(scales[:, None], values.device)

    def _parts(self, keys: list[_Key], device: torch.device) -> tuple[list[Basis], list[_Key]]:
        """The bases that give these primitives, and the keys of all their features."""
        host = self.host
        lines = sorted((key for key in keys if len(key) == 3), key=lambda key: key[1] >= 0)
        owned = [key for key in keys if len(key) == 2]
        curves = [key for key in owned if type(key[0]) is Spline]
        whole = list(dict.fromkeys(basis for basis, _ in owned if type(basis) is not Spline))
        bumps = [basis for basis in whole if basis in self.bumps.values()]
        others = [basis for basis in whole if basis not in bumps]
        parts: list[Basis] = []
        if lines:
            parts.append(Linear(tuple(key[0] for key in lines), *flags_last(lines, device)))
        if curves:
            tables = [(b.column, host[id(b.knots)], host[id(b.coefficients)][..., k]) for b, k in curves]
            parts.append(Splines.of(tables, device))
        if bumps:
            parts.append(ManyBumps.of([(basis.column, host[id(basis.knots)]) for basis in bumps], device))
        parts += [fused(b, device, movable=True) if isinstance(b, Expansion | Applied) else b for b in others]
        return parts, [*lines, *curves, *((b, place) for b in (*bumps, *others) for place in range(b.width))]


def _of_sums(basis: object) -> TypeGuard[Applied]:
    return isinstance(basis, Applied) and isinstance(basis.inner, Expansion)


def _tensors(basis: Basis) -> list[Tensor]:
    """Those that compiling reads."""
    if _of_sums(basis):
        return [tensor for part, _ in cast(Expansion, basis.inner).pairs for tensor in _tensors(part)]
    match basis if _fusable(basis) else None:
        case Stack(parts=parts) | Grid(factors=parts):
            return [tensor for part in parts for tensor in _tensors(part)]
        case Masked() | Interaction() | Products() | Predicted() | Linear() | Spline() | Bumps():
            inner = [t for part in basis.children() if isinstance(part, Basis) for t in _tensors(part)]
            return [*basis.buffers(recurse=False), *inner]
    return []


def _products(left: _Monomials, right: _Monomials, i: np.ndarray, j: np.ndarray) -> _Monomials:
    return np.hstack([left[0][i], right[0][j]]), left[1][i] * right[1][j]


def _every_product(left: _Monomials, right: _Monomials) -> _Monomials:
    return _products(left, right, *np.indices((len(left[0]), len(right[0]))).reshape(2, -1))


def _stacked(parts: Sequence[_Monomials]) -> _Monomials:
    depth = max((factors.shape[1] for factors, _ in parts), default=1)
    padded = [np.pad(factors, [(0, 0), (0, depth - factors.shape[1])]) for factors, _ in parts]
    return np.vstack([np.zeros((0, depth), int), *padded]), np.concatenate([[], *(s for _, s in parts)])
