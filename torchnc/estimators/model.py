"""What the user asked to fit."""

from dataclasses import dataclass, field

from torchnc.core.columns import Column, Layout
from torchnc.kernels.kernel import Kernel

StagePenalties = float | dict[str, float]


@dataclass(frozen=True, eq=False)
class Model:
    name: str = "flexible"
    """flexible, paper or linear."""
    method: str = "negative_control"
    """negative_control, adjusted or instrumental."""
    penalties: dict[str, StagePenalties] = field(default_factory=dict)
    lengthscales: dict[str, float] = field(default_factory=dict)
    """In raw units, for the columns where the user chose one."""
    kernels: dict[str, Kernel] = field(default_factory=dict)
    """The user's kernel on the numeric columns of a role."""
    seed: int = 0

    def exposures(self, layout: Layout) -> tuple[Column, ...]:
        """The treatment, where it is a regressor of both stages. An instrumented one takes W's place."""
        return () if self.method == "instrumental" else (layout.treatment,)

    def instruments(self, layout: Layout) -> tuple[Column, ...]:
        """The columns in Z's place. The adjusted method simply regresses on both kinds of proxy."""
        return layout.nc_treatment + (layout.nc_outcome if self.method == "adjusted" else ())

    def projected(self, layout: Layout) -> tuple[Column, ...]:
        """The columns in W's place, which stage 1 predicts."""
        return {"instrumental": (layout.treatment,), "adjusted": ()}.get(self.method, layout.nc_outcome)

    def averaged(self, layout: Layout) -> tuple[Column, ...]:
        """The columns that an effect averages over."""
        proxies = {"instrumental": (), "adjusted": self.instruments(layout)}.get(
            self.method, layout.nc_outcome
        )
        return layout.covariates + proxies
