"""What `kernels.fused` makes of explicit features. Each primitive and each distinct product is evaluated once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchnc.kernels.basis import Basis, product


class Monomials(Basis):
    """Products of primitives, which are a constant and then the features of each part."""

    parts: Sequence[Basis]
    later: Sequence[Basis]
    """Further parts, which take the primitives before them for their columns."""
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
        one = rows.new_ones(1, rows.shape[0])
        room = [one.expand(part.width, -1) for part in self.later]
        primitives = torch.cat([one, *(part(rows).T for part in self.parts), *room])
        end = primitives.shape[0] - sum(part.width for part in self.later)
        for part in self.later:
            primitives[end : end + part.width] = part(primitives.T).T
            end += part.width
        features = primitives.index_select(0, self.first)
        for factor in (self.second, *self.others.unbind()):
            features[: factor.shape[0]].mul_(primitives.index_select(0, factor))
        return features.T


class Mixed(Basis):
    """Weighted sums of the first columns."""

    weights: Tensor

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    def forward(self, rows: Tensor) -> Tensor:
        return product(rows[:, : self.weights.shape[0]], self.weights)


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
