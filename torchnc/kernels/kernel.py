"""Kernels on rows of an encoded table. Each reads its own columns, and a product multiplies in the block."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchnc.core.blocks import beside, columns_of
from torchnc.core.errors import DataError
from torchnc.core.module import DataclassModule
from torchnc.core.transfers import on_device

Columns = frozenset[int]

# exp is many times slower when it underflows, and so are later products of denormal numbers.
_LOWEST_EXPONENT = {torch.float64: -60.0, torch.float32: -20.0}
# Up to this many levels, one-hot columns in the distance's matrix product beat a separate pass.
_ONE_HOT_LEVELS = 8
_LOOKUP_ENTRIES = 2**19
"""Beyond this many, a table of levels against centres no longer fits in cache."""
_BITS = math.log2(math.e)
"""On a CPU, exp2 is a fifth faster than exp in float64, and two fifths in float32. CUDA compiles it at run time."""
_EXTERNAL = threading.Lock()
"""A GPyTorch kernel changes its own attributes, and global settings, while it is evaluated."""


class Kernel(DataclassModule):
    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """The kernel between rows a (m, columns) and b (n, columns), as a new (m, n) tensor."""
        raise NotImplementedError

    def embed(self, a: Tensor, dtype: torch.dtype) -> Any:
        """The work on rows `a` that blocks against many other rows can share."""
        return a

    def against(self, b: Tensor, dtype: torch.dtype) -> Callable[[Any], Tensor]:
        """The function from `embed(a)` to `block(a, b)`, with the work on `b` done once."""
        return lambda a: self.block(a, b, dtype)

    def diagonal(self, a: Tensor) -> Tensor:
        return a.new_ones(len(a))

    @property
    def factors(self) -> Sequence["Kernel"]:
        return [self]

    @property
    def reads(self) -> Columns:
        raise NotImplementedError

    def split(self, columns: Columns) -> tuple["Kernel", "Kernel"]:
        """Two kernels whose product is this one: the first reads only `columns`, the second none of them."""
        if self.reads <= columns:
            return self, Product([])
        if self.reads & columns:
            raise ValueError(f"{type(self).__name__} does not factorise over columns {sorted(columns)}.")
        return Product([]), self

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return self.block(a, b)


class Gaussian(Kernel):
    """exp(−½ Σ (Δ/ℓ)²), where Δ is 1 between two different levels of a categorical column."""

    columns: tuple[int, ...]
    rates: tuple[float, ...]
    """1/ℓ for each column."""
    levels: tuple[int, ...]
    """The number of levels of each column; 0 for a number."""
    index: Tensor
    """The column that each coordinate of the matrix product reads."""
    codes: Tensor
    """The levels that the last coordinates flag."""
    scales: Tensor
    gaps: Tensor
    """For each column, the exponent between two different levels."""

    @classmethod
    def of(
        cls, columns: Sequence[int], rates: Sequence[float], levels: Sequence[int], device: torch.device
    ) -> "Gaussian":
        coordinates = [
            (column, code, rate / math.sqrt(2) if count else rate)
            for column, rate, count in zip(columns, rates, levels, strict=True)
            if count <= _ONE_HOT_LEVELS
            for code in (range(count) if count else [-1])
        ]
        index, codes, scales = flags_last(coordinates, device)
        gaps = on_device([-0.5 * rate**2 for rate in rates], device)
        return cls(tuple(columns), tuple(rates), tuple(levels), index, codes, scales, gaps)

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.against(b, dtype)(self.embed(a, dtype))

    def embed(self, a: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        points, norms = self._points(a)
        return beside(points, norms, torch.ones_like(norms)).to(dtype), a

    def against(self, b: Tensor, dtype: torch.dtype) -> Callable[[tuple[Tensor, Tensor]], Tensor]:
        points, norms = self._points(b)
        unit, exponential = (_BITS, Tensor.exp2_) if b.is_cpu else (1.0, Tensor.exp_)
        right = (unit * torch.cat([points, torch.ones_like(norms), norms], dim=1)).to(dtype).T
        gaps = [
            _level_gap(column, b, count, dtype, unit * self.gaps[place])
            for place, (column, count) in enumerate(zip(self.columns, self.levels, strict=True))
            if count > _ONE_HOT_LEVELS
        ]

        def block(embedded: tuple[Tensor, Tensor]) -> Tensor:
            left, a = embedded
            exponent = left @ right
            for gap in gaps:
                exponent.add_(gap(a))
            return exponential(exponent.clamp_min_(unit * _LOWEST_EXPONENT[dtype]))

        return block

    def _points(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        points = pick(rows, self.index, self.codes).mul_(self.scales)
        return points, -0.5 * points.square().sum(1, keepdim=True)

    @property
    def reads(self) -> Columns:
        return frozenset(self.columns)

    def split(self, columns: Columns) -> tuple[Kernel, Kernel]:
        def part(inside: bool) -> Kernel:
            kept = [i for i, column in enumerate(self.columns) if (column in columns) == inside]
            if not kept:
                return Product([])
            return Gaussian.of(
                [self.columns[i] for i in kept],
                [self.rates[i] for i in kept],
                [self.levels[i] for i in kept],
                self.index.device,
            )

        return part(True), part(False)


class Indicator(Kernel):
    """1 between rows on the same level of a column, else 0."""

    column: int
    levels: int

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return _level_gap(self.column, b, self.levels, dtype, -1.0)(a).add_(1.0)

    @property
    def reads(self) -> Columns:
        return frozenset([self.column])


class Affine(Kernel):
    """The base of kernels on the points `rows[:, columns] * scales + shifts`."""

    columns: tuple[int, ...]
    index: Tensor
    scales: Tensor
    shifts: Tensor

    def points(self, rows: Tensor) -> Tensor:
        return torch.addcmul(self.shifts, columns_of(rows, self.index), self.scales)

    @property
    def reads(self) -> Columns:
        return frozenset(self.columns)


class Dot(Affine):
    """The inner product of the points."""

    @classmethod
    def of(cls, columns: Sequence[int], device: torch.device) -> "Dot":
        ones = torch.ones(len(columns), dtype=torch.float64, device=device)
        return cls(tuple(columns), on_device(columns, device, torch.long), ones, torch.zeros_like(ones))

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.against(b, dtype)(self.embed(a, dtype))

    def embed(self, a: Tensor, dtype: torch.dtype) -> Tensor:
        return self.points(a).to(dtype)

    def against(self, b: Tensor, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        right = self.embed(b, dtype).T
        return lambda left: left @ right

    def diagonal(self, a: Tensor) -> Tensor:
        return self.points(a).square().sum(1)


class Matern(Affine):
    """The Matérn kernel of smoothness ½, 3⁄2 or 5⁄2."""

    nu: float

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        p = self.points(a)
        q = self.points(b)
        norms = p.square().sum(1, keepdim=True) + q.square().sum(1)
        squared = torch.addmm(norms, p, q.T, alpha=-2.0)
        # The square root would blow rounding error up to 1e-8 between equal rows; call that distance 0.
        squared = torch.where(squared > 1e-14 * norms, squared, 1e-36).to(dtype)
        r = (2 * self.nu * squared).sqrt().clamp(max=-_LOWEST_EXPONENT[dtype])
        polynomial = 1.0 if self.nu == 0.5 else 1 + r if self.nu == 1.5 else 1 + r + r.square() / 3
        return polynomial * torch.exp(-r)


class External(Affine):
    """Any GPyTorch kernel, called on the points. It can be neither compiled whole nor saved."""

    module: nn.Module

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        if torch.compiler.is_compiling():
            raise DataError(
                "Only Gaussian, Matérn and linear kernels compile or export whole. Use one of those, or "
                "torch.compile without fullgraph."
            )
        if len(a) == 0 or len(b) == 0:
            return a.new_zeros(len(a), len(b), dtype=dtype)
        with _EXTERNAL:
            return self.module(self.points(a), self.points(b)).to_dense().to(dtype, copy=True)

    def diagonal(self, a: Tensor) -> Tensor:
        with _EXTERNAL:
            return self.module(self.points(a), diag=True) if len(a) else a.new_zeros(0)


class Product(Kernel):
    """`scale` times the product of the parts; with no parts, a constant."""

    parts: Sequence[Kernel]
    scale: float = 1.0

    @classmethod
    def of(cls, *kernels: Kernel, scale: float = 1.0) -> "Product":
        """A flat product, with all Gaussian factors fused into one."""
        scale *= math.prod(kernel.scale for kernel in kernels if isinstance(kernel, Product))
        factors = [factor for kernel in kernels for factor in kernel.factors]
        gaussians = [factor for factor in factors if isinstance(factor, Gaussian)]
        if len(gaussians) > 1:
            columns, rates, levels = (
                [value for factor in gaussians for value in getattr(factor, field)]
                for field in ("columns", "rates", "levels")
            )
            gaussians = [Gaussian.of(columns, rates, levels, gaussians[0].index.device)]
        return cls([*gaussians, *(factor for factor in factors if not isinstance(factor, Gaussian))], scale)

    def block(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.against(b, dtype)(self.embed(a, dtype))

    def embed(self, a: Tensor, dtype: torch.dtype) -> list[Any]:
        return [part.embed(a, dtype) for part in self.parts] or [a]

    def against(self, b: Tensor, dtype: torch.dtype) -> Callable[[list[Any]], Tensor]:
        if not len(self.parts):
            return lambda rows: b.new_full((rows[0].shape[0], b.shape[0]), self.scale, dtype=dtype)
        first, *others = [part.against(b, dtype) for part in self.parts]

        def block(embedded: list[Any]) -> Tensor:
            result = first(embedded[0])
            for other, points in zip(others, embedded[1:], strict=True):
                result = result * other(points) if torch.is_grad_enabled() else result.mul_(other(points))
            return result if self.scale == 1 else result * self.scale

        return block

    def diagonal(self, a: Tensor) -> Tensor:
        result = a.new_full((len(a),), self.scale)
        for part in self.parts:
            result = result * part.diagonal(a)
        return result

    @property
    def factors(self) -> Sequence[Kernel]:
        return list(self.parts)

    @property
    def reads(self) -> Columns:
        return frozenset().union(*(part.reads for part in self.parts))

    def split(self, columns: Columns) -> tuple[Kernel, Kernel]:
        pairs = [part.split(columns) for part in self.parts]
        return Product.of(*(p[0] for p in pairs), scale=self.scale), Product.of(*(p[1] for p in pairs))


def pick(rows: Tensor, index: Tensor, codes: Tensor) -> Tensor:
    """Columns `index` of `rows`, as a new tensor. The last of them become flags for the levels `codes`."""
    picked = columns_of(rows, index)
    first_flag = index.shape[0] - codes.shape[0]
    if codes.shape[0]:
        flags = picked[:, first_flag:]
        flags.copy_(flags == codes)
    return picked


def flags_last(
    features: Sequence[tuple[int, int, float]], device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """`pick`'s index and codes, and a value for each feature, from (column, level or −1, value) triples."""
    ordered = sorted(features, key=lambda feature: feature[1] >= 0)
    columns, codes, values = np.array(ordered, float).reshape(-1, 3).T.copy()
    return (
        on_device(columns, device, torch.long),
        on_device(codes[codes >= 0], device),
        on_device(values.copy(), device),
    )


def _level_gap(
    column: int, b: Tensor, levels: int, dtype: torch.dtype, gap: float | Tensor
) -> Callable[[Tensor], Tensor]:
    """The function from rows a to `gap` where their level differs from that of a row of b, and otherwise 0."""
    codes = b[:, column]
    if levels * len(codes) > _LOOKUP_ENTRIES:
        return lambda a: (a[:, column, None] != codes).to(dtype).mul_(gap)
    # Copying rows of a small table is several times faster than comparing every pair.
    table = (torch.arange(levels, device=b.device)[:, None] != codes).to(dtype).mul_(gap)
    return lambda a: functional.embedding(a[:, column].long(), table)
