"""Features with a prior variance each, and the likeliest of their products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchnc.core.columns import Column
from torchnc.core.machine import Machine
from torchnc.features.selection import best_places
from torchnc.kernels.basis import Basis, Linear, Ones, Products, Stack

_FLATTENING = 0.7


def some_of(basis: Basis, places: Sequence[int], machine: Machine) -> Basis:
    """The features at `places`. Fused, several such choices share one evaluation of `basis`."""
    index = machine.tensor(places, torch.long)
    return Products(basis, Ones(), index, torch.zeros_like(index), machine.tensor([1.0] * len(places)))


@dataclass(frozen=True, eq=False)
class Family:
    """Some features of a role's columns. The arrays are on the host, with an entry for each feature."""

    basis: Basis
    variances: np.ndarray
    """Over the rows."""
    weights: np.ndarray
    """The variance that a product gives the feature: the smoother and the more relevant it is, the more."""
    sources: np.ndarray
    """The column that it reads, or −1 if it reads several."""

    @classmethod
    def of(cls, basis: Basis, variances: np.ndarray, source: int | np.ndarray = -1) -> "Family":
        return cls(basis, variances, variances, np.broadcast_to(source, variances.shape))

    @classmethod
    def linear(cls, columns: Sequence[Column], device: torch.device) -> "Family":
        """Standardised numbers, and a flag for each level."""
        basis = Linear.of(columns, device)
        shares = np.array([count / sum(c.counts) for c in columns if c.categorical for count in c.counts])
        variances = np.r_[np.ones(basis.width - len(shares)), shares * (1 - shares)]
        return cls.of(basis, variances, np.array(basis.columns, dtype=int))

    @classmethod
    def joined(cls, *families: "Family") -> "Family":
        present = [family for family in families if family.width]
        if len(present) == 1:
            return present[0]
        arrays = (
            np.concatenate([np.zeros(0, int), *(getattr(family, name) for family in present)])
            for name in ("variances", "weights", "sources")
        )
        return cls(Stack([family.basis for family in present]), *arrays)

    @property
    def width(self) -> int:
        return len(self.variances)

    @property
    def flattened(self) -> "Family":
        """A Gaussian kernel's variances fall too fast for a bridge with a bend, so interactions take a power."""
        return replace(self, weights=self.weights**_FLATTENING)

    def weighing(self, total: float) -> "Family":
        """With its weights scaled to add up to `total`."""
        return replace(self, weights=self.weights * (total / self.weights.sum())) if self.width else self

    def at(self, places: np.ndarray, machine: Machine) -> "Family":
        """Some of the features, as they are."""
        basis = some_of(self.basis, places.tolist(), machine)
        return Family(basis, self.variances[places], self.weights[places], self.sources[places])

    def leading(self, count: int, machine: Machine) -> "Family":
        """The `count` features of greatest weight, scaled so that their variances add up to 1."""
        return self.times(Family.of(Ones(), np.ones(1)), count, machine)

    def times(self, other: "Family", limit: int, machine: Machine, total: float = 1.0) -> "Family":
        """The `limit` products of greatest weight, scaled so that their variances add up to about `total`.

        Of a family with itself, these are products of features of two different columns.
        """
        weights = np.outer(self.weights * (self.variances > 0), other.weights * (other.variances > 0))
        if other is self:
            weights = weights * (self.sources[:, None] < self.sources)
        order = best_places(weights.ravel(), limit)
        left, right = np.unravel_index(order[weights.flat[order] > 0], weights.shape)
        if not len(left):
            return NOTHING
        kept = weights[left, right] * (total / weights[left, right].sum())
        scales = machine.tensor(np.sqrt(kept / self.variances[left] / other.variances[right]))
        parts = (machine.tensor(left, torch.long), machine.tensor(right, torch.long), scales)
        basis = Products(self.basis, other.basis, *map(machine.processes.agreed, parts))
        return Family.of(basis, kept, -1 if other is self else other.sources[right])


NOTHING = Family.joined()
