"""Rows that are spread like a table's, and are nobody's."""

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.random import generator
from torchnc.core.transfers import HOST, on_device, on_host

_ROUNDING = 1e-6
"""A column that varies by less than this is constant."""
_OWN_VARIANCE = 0.01
"""Each column keeps some of its own, even if the others determine it."""


def invented_rows(sample: Tensor, columns: list[int], count: int, seed: int) -> Tensor:
    """Draws from a Gaussian copula, which knows only the `columns`' quantiles and correlations. The rest is 0."""
    values = on_host(sample)[0][:, columns]
    centred = values - values.mean(0)
    standard = centred / (centred.square().mean(0).sqrt() + _ROUNDING)
    correlations = (standard.T @ standard * ((1 - _OWN_VARIANCE) / len(values))).fill_diagonal_(1.0)
    normal = on_device(generator(seed, "invented").standard_normal((count, len(columns))), HOST)
    places = torch.special.ndtr(normal @ torch.linalg.cholesky(correlations).T) * (len(values) - 1)
    ordered = values.T.contiguous().sort().values.T
    drawn = torch.lerp(
        ordered.gather(0, places.long()), ordered.gather(0, places.ceil().long()), places.frac()
    )
    codes = (values == values.round()).all(0)
    rows = values.new_zeros(count, sample.shape[1])
    rows[:, columns] = torch.where(codes, drawn.round(), drawn)
    rows[:, WEIGHT] = 1.0
    return on_device(rows, sample.device)
