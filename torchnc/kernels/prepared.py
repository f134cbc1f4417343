"""A kernel's sections in the form that is fastest on many blocks."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchnc.kernels.basis import Basis, Sections
from torchnc.kernels.strata import Stratified, indicators

_MOST_PREPARED = 4096
"""More centres would hold much memory, and are whole tables whose preparation is a small part of the work."""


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
