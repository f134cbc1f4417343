"""An outcome of 0 or 1."""

import numpy as np
import torch
from torch import Tensor

from torchnc.outcomes.mean import FEWEST_EVENTS, Mean
from torchnc.outcomes.quantity import RISK


class Risk(Mean):
    quantity = RISK

    def applies(self) -> bool:
        return self.layout.outcome.values == (0.0, 1.0)

    def tallies(self, block: Tensor) -> Tensor:
        return block[:, self.layout.outcome.index, None] > 0

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        return torch.minimum(near[0], rows - near[0]) >= FEWEST_EVENTS

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        count = int(((estimates < -1e-12) | (estimates > 1 + 1e-12)).sum())
        if not count:
            return ()
        return (
            f"{count} of {len(estimates)} estimated risks lie outside [0, 1], where the data say little. They "
            "are marked; do not report them as risks.",
        )

    @property
    def interval_scales(self) -> str:
        return "the logit scale for risks, and on the log scale for ratios"
