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


def taken(values: Tensor, index: Tensor) -> Tensor:
    """values[:, index], for a matrix that keeps each of its rows together."""
    return values.gather(1, index.expand(values.shape[0], -1))


def rows_of(values: Tensor, index: Tensor) -> Tensor:
    """values[index]."""
    return taken(values.T, index).T


def square_part(matrix: Tensor, places: Tensor) -> Tensor:
    """The rows and the columns at `places`."""
    return taken(matrix.index_select(0, places), places)


def inserted(matrix: Tensor, place: int, cross: Tensor) -> Tensor:
    """A symmetric matrix with k new rows and columns at `place`. They meet the old in `cross`, (old, k).

    Where they meet each other they are 0.
    """
    count = cross.shape[1]
    size = len(matrix) + count
    wider = matrix.new_zeros(size, size)
    own = slice(place, place + count)
    spans = [(slice(place), slice(place)), (slice(place, None), slice(own.stop, None))]
    for old_rows, rows in spans:
        wider[rows, own] = cross[old_rows]
        wider[own, rows] = cross[old_rows].T
        for old_columns, columns in spans:
            wider[rows, columns] = matrix[old_rows, old_columns]
    return wider


def binned(values: Tensor, codes: Tensor, size: int) -> Tensor:
    """The sums of `values`, (k, rows), at each code: (k, size)."""
    return values.new_zeros(len(values), size).scatter_add_(1, codes.expand(len(values), -1), values)
