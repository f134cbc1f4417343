"""What a model found in the covariates, as a study keeps it."""

from dataclasses import dataclass
from typing import Literal

from torchnc.kernels.basis import Basis

Changed = Literal["outcome", "dose", "proxy"]


@dataclass(frozen=True)
class Found:
    changes: Changed
    """What changes along it: the level of the outcome, the slope in the dose, or the slope in a proxy."""
    words: str
    columns: tuple[int, ...]
    rule: Basis | None
    """If it is a step, the flag for the rows that have it."""
