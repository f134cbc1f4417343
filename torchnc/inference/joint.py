"""Contrasts from several fits to the same rows, and their joint covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import Way
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.sandwich import sandwich_covariance
from torchnc.core.transfers import on_host
from torchnc.inference.influence import Influence


@dataclass(frozen=True, eq=False)
class Levels:
    """One fit's estimates on their encoded scale. The reference dose comes first, and the outputs vary fastest."""

    influences: BlockFunction
    """Of stored rows that were fitted."""
    footprint: int
    present: BlockFunction
    """Marks the rows that were fitted."""
    values: np.ndarray
    covariance: np.ndarray
    freedom: np.ndarray
    """Student's degrees of freedom for each one's contrast with a dose."""

    @classmethod
    def of(cls, influence: Influence, present: BlockFunction) -> Self:
        covariance, freedom = influence.covariance()
        contrasts = torch.full_like(influence.centre, np.inf) if freedom is None else freedom[:, 1]

        def influences(block: Tensor) -> Tensor:
            fitted = influence.rows.complete(block)
            return influence.through_bridge(fitted) + influence.through_average(fitted)

        return cls(
            influences,
            influence.footprint,
            present,
            *(x.numpy() for x in on_host(influence.centre, covariance, contrasts)),
        )


def joint_covariance(
    fits: Sequence[tuple[Levels, np.ndarray]], rows: Rows, ways: Sequence[Way]
) -> np.ndarray:
    """That of some functions of each fit's levels, given their slopes (levels, functions).

    Each keeps its own variance, with any allowance for bias or for few clusters. The correlations are the sandwich's.
    """
    variances = np.concatenate([(own.covariance @ slopes * slopes).sum(0) for own, slopes in fits])
    matrices = [rows.machine.tensor(slopes) for _, slopes in fits]

    def influences(block: Tensor) -> Tensor:
        parts = []
        for (own, _), slopes in zip(fits, matrices, strict=True):
            places = own.present(block).nonzero()[:, 0]
            values = own.influences(block.index_select(0, places)) @ slopes
            parts.append(block.new_zeros(len(block), slopes.shape[1]).index_copy_(0, places, values))
        return torch.hstack(parts)

    width = max(len(variances), *(own.footprint for own, _ in fits))
    sandwich = on_host(sandwich_covariance(rows, influences, ways, len(variances), width)[1])[0].numpy()
    factors = np.sqrt(variances.clip(0) / np.maximum(np.diag(sandwich), 1e-300))
    covariance = sandwich * factors * factors[:, None]
    np.fill_diagonal(covariance, variances.clip(0))
    return covariance
