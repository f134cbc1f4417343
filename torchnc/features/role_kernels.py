"""The kernel on each role's columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchnc.core.columns import Column, Layout
from torchnc.core.errors import DataError
from torchnc.kernels.kernel import Gaussian, Indicator, Kernel, Product


@dataclass(frozen=True, eq=False)
class RoleKernels:
    custom: dict[str, Kernel]
    """The user's kernel on the numeric columns of a role."""
    distances: dict[str, float]
    """Each column's median distance, in raw units."""
    lengthscales: dict[str, float]
    """In raw units. A categorical column without one gets the indicator kernel."""

    WIDEST_RANGE = 1e6
    """In lengthscales. Squared distances come from a matrix product, which keeps four digits at this range."""

    def in_use(self, layout: Layout) -> dict[str, float]:
        """The lengthscales of the columns that no user's kernel covers."""
        covered = {index for kernel in self.custom.values() for index in kernel.reads}
        names = [c.name for c in layout.columns if c.index not in covered]
        return {name: self.lengthscales[name] for name in names if name in self.lengthscales}

    def require_precision(self, layout: Layout) -> None:
        used = self.in_use(layout)
        for column in layout.columns:
            if column.name in used and column.high - column.low > self.WIDEST_RANGE * used[column.name]:
                raise DataError(
                    f"Column {column.name!r} spans {column.high - column.low:.3g}, over a million times its "
                    f"lengthscale of {used[column.name]:.3g}, so distances would lose their digits. Declare its "
                    "extreme values in missing_codes, take its logarithm, or give a larger lengthscale."
                )

    def on(self, columns: Sequence[Column], device: torch.device) -> Kernel:
        """The product of the user's kernels on any of `columns`, and of the default on the others."""
        wanted = {column.index for column in columns}
        custom = [kernel for kernel in self.custom.values() if kernel.reads <= wanted]
        covered = {index for kernel in custom for index in kernel.reads}
        rest = [column for column in columns if column.index not in covered]
        smooth = [column for column in rest if column.name in self.lengthscales]
        factors: list[Kernel] = [Indicator(c.index, len(c.levels)) for c in rest if c not in smooth]
        if smooth:
            rates = [column.scale / self.lengthscales[column.name] for column in smooth]
            levels = [len(column.levels) for column in smooth]
            factors.append(Gaussian.of([column.index for column in smooth], rates, levels, device))
        return Product.of(*factors, *custom)
