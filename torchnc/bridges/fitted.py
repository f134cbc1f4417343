"""A fitted bridge: its coefficients and how they were found, apart from the rows."""

from dataclasses import dataclass

from torchnc.plans.plan import Plan
from torchnc.plans.specification import StagePenalties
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

    @property
    def penalties(self) -> dict[str, StagePenalties]:
        """In the form that `fit` takes. A stage of one term has one number."""
        given = self.plan.spec.penalties
        chosen = {key: value for key, value in given.items() if key != "stage1" or self.first is not None}
        for name, stage in self.stages.items():
            tuned = stage.tuning.penalties
            if len(tuned) == 1:
                (chosen[name],) = tuned.values()
                continue
            own = given.get(name)
            named = own if isinstance(own, dict) else {}
            chosen[name] = {term: value for term, value in tuned.items() if value or term in named}
        return chosen

    @property
    def leave_one_out_loss(self) -> dict[str, float]:
        """Each stage's, if that is how it was tuned."""
        if self.plan.spec.model.rule != "leave_one_out":
            return {}
        units = {"stage1": 1.0, "stage2": self.plan.scale**2}
        return {name: units[name] * stage.tuning.loss for name, stage in self.stages.items()}
