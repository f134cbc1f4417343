"""Where each method puts the user's columns in the two stages."""

from dataclasses import dataclass

from torchnc.core.columns import Column, Layout

METHODS = ("negative_control", "conventional", "adjusted", "instrumental")


@dataclass(frozen=True, eq=False)
class Regressors:
    method: str
    layout: Layout

    @property
    def two_stages(self) -> bool:
        return self.method in ("negative_control", "instrumental")

    @property
    def uses_controls(self) -> bool:
        """Whether negative controls are in the model, and not only checks of it."""
        return self.method in ("negative_control", "adjusted")

    @property
    def exposures(self) -> tuple[Column, ...]:
        """The treatment, where it is a regressor of both stages. An instrumented one takes W's place."""
        return () if self.method == "instrumental" else (self.layout.treatment,)

    @property
    def instruments(self) -> tuple[Column, ...]:
        """The columns in Z's place. The adjusted method simply regresses on both kinds of proxy."""
        return self.layout.nc_treatment + (self.layout.nc_outcome if self.method == "adjusted" else ())

    @property
    def projected(self) -> tuple[Column, ...]:
        """The columns in W's place, which stage 1 predicts."""
        others = {"instrumental": (self.layout.treatment,), "adjusted": ()}
        return others.get(self.method, self.layout.nc_outcome)

    @property
    def averaged(self) -> tuple[Column, ...]:
        """The columns that an effect averages over."""
        others = {"instrumental": (), "adjusted": self.instruments}
        return self.layout.covariates + others.get(self.method, self.layout.nc_outcome)
