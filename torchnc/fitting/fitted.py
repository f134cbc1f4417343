"""A fitted bridge: its coefficients and how they were found, apart from the rows."""

from dataclasses import dataclass

from torchnc.models.plan import Plan
from torchnc.solvers.base import Accuracy, Fit, Solver, System, Tuning
from torchnc.solvers.design import Design


@dataclass(frozen=True, eq=False)
class Stage(Fit):
    tuning: Tuning

    @classmethod
    def of(cls, system: System, tuning: Tuning) -> "Stage":
        fit = system.solve(tuning.penalties)
        return cls(fit.function, fit.fitted, fit.accuracy, tuning)


@dataclass(frozen=True, eq=False)
class FittedBridge:
    plan: Plan
    solver: Solver
    first: Stage | None
    """None for the adjusted method, which has one stage."""
    second: Stage
    design: Design
    """The features that stood for stage 2's terms, which its standard errors need again."""

    @property
    def stages(self) -> dict[str, Stage]:
        return ({} if self.first is None else {"stage1": self.first}) | {"stage2": self.second}

    @property
    def accuracies(self) -> list[Accuracy]:
        return [stage.accuracy for stage in self.stages.values()]

    @property
    def exact(self) -> bool:
        return all(accuracy.exhausted for accuracy in self.accuracies)

    @property
    def leftover(self) -> float:
        """The largest share of its kernel that a stage leaves out."""
        return max(accuracy.leftover for accuracy in self.accuracies)
