"""Seeded random Fourier features for products of Gaussian, Matérn, indicator and linear kernels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.errors import DataError
from torchnc.core.random import generator
from torchnc.kernels.basis import Basis, Expansion, Levels, Linear, Ones, Pairs, Weighted
from torchnc.kernels.kernel import Columns, Dot, Gaussian, Indicator, Kernel, Matern, Product


class Fourier(Basis):
    """amplitude · cos(offset + Σ phases) · Π multipliers, each of which is a linear function of the row."""

    offset: Tensor
    amplitude: float
    phases: Sequence[Weighted]
    multipliers: Sequence[Expansion]
    precision: torch.dtype = torch.float64

    @property
    def width(self) -> int:
        return self.offset.shape[0]

    def forward(self, rows: Tensor) -> Tensor:
        angle = self.offset.expand(rows.shape[0], -1)
        for phase in self.phases:
            angle = angle + phase.basis.matmul(rows, phase.coefficients)
        features = self.amplitude * angle.to(self.precision).cos()
        for multiplier in self.multipliers:
            features = features * multiplier(rows).to(self.precision)
        return features

    def split(self, columns: Columns) -> Pairs:
        """By cos(u + v) = cos u cos v + cos(u + π/2) cos(v − π/2)."""

        def part(inside: bool, offset: Tensor, amplitude: float) -> Fourier:
            phases = []
            for phase in self.phases:
                basis = phase.basis
                frequencies = phase.coefficients
                if isinstance(basis, Linear):
                    kept = [(column in columns) == inside for column in basis.columns]
                    mask = torch.tensor(kept, device=offset.device)
                    phases.append(Weighted(basis, frequencies * mask[:, None]))
                elif (basis.reads <= columns) == inside:
                    phases.append(phase)
            multipliers = [m for m in self.multipliers if (m.reads <= columns) == inside]
            return Fourier(offset, amplitude, phases, multipliers, self.precision)

        return [
            (
                part(True, self.offset + turn, self.amplitude),
                part(False, torch.full_like(self.offset, -turn), 1.0),
            )
            for turn in (0.0, math.pi / 2)
        ]


def fourier_features(
    kernel: Kernel, sample: Tensor, count: int, seed: int, precision: torch.dtype
) -> Fourier:
    """`count` features whose inner product is the kernel on average.

    Features come in pairs a quarter turn apart, which makes the stationary factors exact on the diagonal.
    """
    random = generator(seed, "fourier")
    device = sample.device
    pairs = (count + 1) // 2
    numbers: list[int] = []
    frequencies: list[np.ndarray] = []
    phases: list[Weighted] = []
    multipliers: list[Expansion] = []

    def paired(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=device).repeat_interleave(2, dim=-1)

    for factor in kernel.factors:
        if isinstance(factor, Gaussian):
            for column, rate, levels in zip(factor.columns, factor.rates, factor.levels, strict=True):
                draws = rate * random.standard_normal((max(levels, 1), pairs))
                if levels:
                    phases.append(Weighted(Levels(column, levels), paired(draws / math.sqrt(2))))
                else:
                    numbers.append(column)
                    frequencies.append(draws)
        elif isinstance(factor, Matern):
            draws = random.standard_normal((len(factor.columns), pairs))
            spread = np.sqrt(2 * factor.nu / random.chisquare(2 * factor.nu, pairs))
            numbers += factor.columns
            frequencies.append(draws * spread * np.array(factor.scales.tolist())[:, None])
        elif isinstance(factor, Indicator):
            turns = random.uniform(0, 2 * math.pi, (factor.levels, pairs))
            phases.append(Weighted(Levels(factor.column, factor.levels), paired(turns)))
        elif isinstance(factor, Dot):
            if multipliers:
                mixing = paired(random.choice([-1.0, 1.0], (len(factor.columns), pairs)))
            else:
                mixing = paired(
                    _allocate((sample[:, WEIGHT] @ factor.points(sample).square()).tolist(), pairs)
                )
            linear = (Linear.of(factor.columns, device), factor.scales[:, None] * mixing)
            multipliers.append(Expansion.of(linear, (Ones(), factor.shifts[None] @ mixing)))
        else:
            raise DataError(
                "The random_features solver knows the spectrum of Gaussian, Matérn and linear kernels only. "
                "Use solver='nystrom' with any other kernel."
            )
    if numbers:
        phases.append(Weighted(Linear.of(numbers, device), paired(np.concatenate(frequencies))))
    offset = torch.tensor([0.0, -math.pi / 2], dtype=torch.float64, device=device).repeat(pairs)
    scale = kernel.scale if isinstance(kernel, Product) else 1.0
    return Fourier(offset, math.sqrt(scale / pairs), phases, multipliers, precision)


def _allocate(energies: list[float], count: int) -> np.ndarray:
    """Give each of `count` frequencies to one coordinate of a linear kernel: more to those that carry more.

    Returns (coordinates, count), scaled so that the coordinates that get any keep their weight.
    """
    size = np.array(energies) ** 0.25
    edges = size.cumsum() / size.sum()
    owner = np.searchsorted(edges, (np.arange(count) + 0.5) / count)
    chosen = owner == np.arange(len(size))[:, None]
    return chosen * np.sqrt(count / np.maximum(chosen.sum(1, keepdims=True), 1))
