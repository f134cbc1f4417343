"""The kernel on each role's columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnc.core.columns import Column, Layout
from torchnc.core.errors import DataError
from torchnc.estimators.model import Model
from torchnc.kernels.kernel import Gaussian, Indicator, Kernel, Product
from torchnc.kernels.lengthscales import median_distances

# Stage 2 inverts stage 1, which amplifies noise in W's finer features. The default model keeps them smooth.
_OUTCOME_PROXY_STRETCH = 3.0
_WIDEST_RANGE = 1e6


@dataclass(frozen=True, eq=False)
class RoleKernels:
    model: Model
    distances: dict[str, float]
    """Each column's median distance, in raw units."""
    lengthscales: dict[str, float]
    """In raw units. The paper's model has none for a categorical column."""
    device: torch.device

    @classmethod
    def of(cls, model: Model, layout: Layout, sample: Tensor) -> "RoleKernels":
        distances = median_distances(sample, layout.columns[1:])
        roles = [((layout.treatment,), 1.0), (layout.covariates, 1.0), (model.instruments(layout), 1.0)]
        if model.method == "negative_control":
            roles.append((layout.nc_outcome, _OUTCOME_PROXY_STRETCH))
        lengthscales = {}
        for columns, stretch in roles:
            factor = 1.0 if model.name == "paper" else stretch * math.sqrt(len(columns))
            for column in columns:
                if column.name in model.lengthscales or not (model.name == "paper" and column.categorical):
                    lengthscales[column.name] = model.lengthscales.get(
                        column.name, factor * distances[column.name]
                    )
        kernels = cls(model, distances, lengthscales, sample.device)
        used = kernels.in_use(layout)
        for column in layout.columns:
            if column.name in used and column.high - column.low > _WIDEST_RANGE * used[column.name]:
                raise DataError(
                    f"Column {column.name!r} spans {column.high - column.low:.3g}, over a million times its "
                    f"lengthscale of {used[column.name]:.3g}, so distances would lose their digits. Declare its "
                    "extreme values in missing_codes, take its logarithm, or give a larger lengthscale."
                )
        return kernels

    def in_use(self, layout: Layout) -> dict[str, float]:
        """The lengthscales of the columns that no user's kernel covers."""
        covered = {index for kernel in self.model.kernels.values() for index in kernel.reads}
        names = (
            [] if self.model.name == "linear" else [c.name for c in layout.columns if c.index not in covered]
        )
        return {name: self.lengthscales[name] for name in names if name in self.lengthscales}

    def on(self, columns: Sequence[Column]) -> Kernel:
        """The product of the user's kernels on any of `columns`, and of the default on the others."""
        wanted = {column.index for column in columns}
        custom = [kernel for kernel in self.model.kernels.values() if kernel.reads <= wanted]
        covered = {index for kernel in custom for index in kernel.reads}
        rest = [column for column in columns if column.index not in covered]
        smooth = [column for column in rest if column.name in self.lengthscales]
        factors: list[Kernel] = [Indicator(c.index, len(c.levels)) for c in rest if c not in smooth]
        if smooth:
            rates = [column.scale / self.lengthscales[column.name] for column in smooth]
            levels = [len(column.levels) for column in smooth]
            factors.append(Gaussian.of([column.index for column in smooth], rates, levels, self.device))
        return Product.of(*factors, *custom)
