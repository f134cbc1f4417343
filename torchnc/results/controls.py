"""The estimates of a study's negative controls, beside its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchnc.core.errors import DataError
from torchnc.results.scales import SCALES

_ALIKE = 3.0
"""Outcomes whose spreads differ by more than this factor are on different scales."""


@dataclass(frozen=True)
class Control:
    """One estimate. A control with several levels has one for each but the first."""

    column: str
    role: str
    label: str
    contrast: str
    """What is compared, in words."""
    rows: float = 0.0
    obstacle: str = ""
    """Why it is uninformative, if it is."""
    spread: float = np.nan
    """What a bias of one size would be in proportion to. NaN where the contrast is not like the treatment's."""

    @property
    def words(self) -> str:
        """For a reader, who knows the treatment's own contrast."""
        return self.contrast if self.role == "nc_treatment" else self.label


@dataclass(frozen=True, eq=False)
class ControlEstimates:
    """On the scale where intervals are symmetric, which for a ratio is its logarithm. The study's own comes first."""

    controls: tuple[Control, ...]
    values: np.ndarray
    covariance: np.ndarray
    freedom: np.ndarray
    scale: str
    notes: tuple[str, ...] = ()

    @classmethod
    def pooled(cls, found: Sequence[Self]) -> Self:
        """By Rubin's rules. A control is uninformative if it is so in any table."""
        first = found[0]
        if any([x.label for x in own.controls] != [x.label for x in first.controls] for own in found):
            raise DataError(
                "A negative control has other levels in one imputed table. Merge its rare levels."
            )
        count = len(found)
        values = np.stack([own.values for own in found])
        gaps = np.nan_to_num(values - values.mean(0))
        between = gaps.T @ gaps * (1 + 1 / count) / (count - 1)
        covariance = np.mean([own.covariance for own in found], axis=0) + between
        share = np.diag(between) / np.maximum(np.diag(covariance), 1e-300)
        observed = np.min([own.freedom for own in found], axis=0) * np.maximum(1 - share, 1e-4)
        each = zip(*(own.controls for own in found), strict=True)
        return replace(
            first,
            controls=tuple(next((x for x in same if x.obstacle), same[0]) for same in each),
            values=values.mean(0),
            covariance=covariance,
            freedom=1 / np.maximum(share**2 / (count - 1) + 1 / observed, 1e-12),
            notes=(*first.notes, f"Pooled over {count} tables."),
        )

    @property
    def errors(self) -> np.ndarray:
        return np.where(np.isnan(self.values), np.nan, np.sqrt(np.diag(self.covariance)))

    @property
    def informative(self) -> list[int]:
        """The places of the controls that are."""
        return [place for place, control in enumerate(self.controls) if place and not control.obstacle]

    def shown(self, values: np.ndarray) -> np.ndarray:
        """On the scale that was asked for."""
        return SCALES[self.scale].rule.back(values)


def alike(first: Control, second: Control) -> bool:
    return bool(first.spread <= _ALIKE * second.spread and second.spread <= _ALIKE * first.spread)
