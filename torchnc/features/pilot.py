"""What a model may look at to choose its features."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.machine import Machine
from torchnc.core.memo import Memo
from torchnc.core.regressors import Regressors
from torchnc.core.samples import Samples
from torchnc.core.transfers import on_host
from torchnc.features.linear import linear
from torchnc.features.role_kernels import RoleKernels
from torchnc.kernels.basis import Basis, Expansion, Linear
from torchnc.kernels.kernel import Dot, Kernel, Product
from torchnc.kernels.landmarks import principal_features

MANY_PROXIES = 8
"""A W of more columns is reduced to its strong directions. A narrower one loses only its idle columns."""


@dataclass(frozen=True, eq=False)
class Signal:
    """Where W shows the confounder."""

    loadings: Tensor
    """W's canonical directions, strongest first, as (W's linear features, k)."""
    strong: int = 0
    """How many of those Z predicts strongly."""
    weak: bool = True
    """Whether none is strong, or the treatment is tied to one that is not."""
    idle: tuple[Column, ...] = ()
    """Columns that show nothing, where the others are strong."""


@dataclass(frozen=True)
class Proxy:
    """What stands for the confounder in a stage: Z's columns in stage 1, and W's features in stage 2."""

    columns: tuple[Column, ...] = ()
    smooth: range = range(0)
    """The appended columns that hold the features of W's kernel."""
    numbers: range = range(0)
    """The appended columns that hold W's linear features."""

    def linear(self, device: torch.device) -> tuple[Basis, ...]:
        """Its linear features: the dense ones, then those of any column with many levels."""
        return linear(self.columns, device) if self.columns else (Linear.of(self.numbers, device),)


@dataclass(frozen=True, eq=False)
class Pilot:
    """The columns by role, their kernels, the rows with a sample of stage 1's, and the proxies' strength."""

    regressors: Regressors
    kernels: RoleKernels
    samples: Samples
    sample: Tensor
    outcome: Basis
    """Stage 2's target."""
    signal: Signal
    seed: int
    notes: dict[str, str] = field(default_factory=dict)
    """What the user should know about each term. A model adds to them."""
    memo: Memo = field(default_factory=Memo)
    """What is learnt once, so that both stages get the same object."""

    @property
    def machine(self) -> Machine:
        return self.samples.whole.machine

    @cached_property
    def host_sample(self) -> Tensor:
        """`sample`, for work on the host."""
        return on_host(self.sample)[0]

    def product_kernel(self, proxy: Proxy) -> Kernel:
        """The paper's kernel: a product over the treatment, the covariates and the proxy."""
        regressors = self.regressors
        device = self.machine.device
        kernel = self.kernels.on(
            (*regressors.exposures, *regressors.layout.covariates, *proxy.columns), device
        )
        return Product.of(kernel, *([Dot.of(proxy.smooth, device)] if proxy.smooth else []))

    def features(self, columns: tuple[Column, ...], limit: int, tolerance: float) -> tuple[Expansion, float]:
        """The principal features of the kernel on `columns`, and the share of it that they leave out."""
        kernel = self.kernels.on(columns, self.machine.device)
        learn = partial(principal_features, kernel, self.sample, limit, tolerance, self.machine)
        return self.memo.once((columns, limit, tolerance), learn)
