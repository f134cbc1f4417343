"""Tables and blocks, (rows, columns), keep each column together in memory, so picking some is a plain copy."""

from collections.abc import Sequence

import torch
from torch import Tensor


def by_columns(values: Tensor) -> Tensor:
    """`values` in that order, copied only if they are not."""
    return values if values.stride(0) == 1 else values.T.contiguous().T


def beside(*parts: Tensor) -> Tensor:
    """The columns of all the parts."""
    return torch.cat([part.T for part in parts]).T


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """The rows of all the parts, which may also be vectors."""
    return torch.cat([part.transpose(0, -1) for part in parts], dim=-1).transpose(0, -1)


def columns_of(rows: Tensor, index: Tensor) -> Tensor:
    """rows[:, index]."""
    return rows.T.index_select(0, index).T


def rows_of(values: Tensor, index: Tensor) -> Tensor:
    """values[index]."""
    return values.T.gather(1, index.expand(values.shape[1], -1)).T


def square_part(matrix: Tensor, places: Tensor) -> Tensor:
    """The rows and the columns at `places`."""
    return matrix.index_select(0, places).gather(1, places.expand(len(places), -1))


def binned(values: Tensor, codes: Tensor, size: int) -> Tensor:
    """The sums of `values`, (k, rows), at each code: (k, size)."""
    return values.new_zeros(len(values), size).scatter_add_(1, codes.expand(len(values), -1), values)
