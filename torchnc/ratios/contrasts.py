"""The log ratio of each dose to a reference, with its covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.rows import BlockFunction
from torchnc.core.transfers import on_host
from torchnc.estimands import Estimand
from torchnc.ratios.stages import Stages

_UNBOUNDED = 25.0
"""A log ratio with more variance than this has no limits, as when nobody at a dose had the event."""


@dataclass(frozen=True, eq=False)
class LogRatios:
    """They are on the host. The doses vary fastest, and then the groups."""

    stages: Stages
    contrasts: Tensor
    """Of the features, (features, points)."""

    @classmethod
    def of(cls, workspace: Workspace, estimand: Estimand, reference: int) -> Self:
        """Against the dose at the place `reference`, and averaged over any modifiers that the target leaves free."""
        stages = Stages.of(workspace)
        dose = workspace.plan.layout.treatment.index
        effect = estimand.functional(workspace.plan, workspace.samples)
        bases = [f.basis for f in stages.second.design.features]
        varying = [basis for basis in bases if dose in basis.reads]
        means = dict(zip(varying, on_host(*effect.means(varying)), strict=True))
        blank = stages.second.coefficients.new_zeros(1, len(effect.which))
        levels = torch.cat([means.get(basis, blank.expand(basis.width, -1)) for basis in bases])
        levels = levels.unflatten(1, (-1, len(estimand.names())))
        return cls(stages, (levels - levels[:, :, reference, None]).flatten(1))

    @property
    def values(self) -> Tensor:
        return self.stages.second.coefficients @ self.contrasts

    @property
    def unbounded(self) -> Tensor:
        return (self.contrasts * self._weights).sum(0) * self.stages.second.dispersion > _UNBOUNDED

    @cached_property
    def influences(self) -> BlockFunction:
        """As in `Stages.influences`."""
        return self.stages.influences(self.stages.second.function(self._weights), self.contrasts.shape[1])

    def covariance(self) -> tuple[Tensor, Tensor | None]:
        """With the squared bias that is to be expected of any penalties; and Student's degrees of freedom."""
        stages = self.stages
        second = stages.second
        covariance, freedom = stages.covariance(self.influences, self.contrasts.shape[1])
        if freedom is not None:
            # A reference has no error, and must not lower the freedom of what is set against it.
            freedom = freedom.where(self.contrasts.any(0), torch.inf)
        pulls = second.penalties[:, None] * self._weights
        bias = second.coefficients @ pulls
        return covariance + second.dispersion * pulls.T @ stages.inverse @ pulls + bias.outer(bias), freedom

    @cached_property
    def _weights(self) -> Tensor:
        return self.stages.inverse @ self.contrasts
