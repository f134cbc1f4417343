"""What the user asked to fit, with all that later questions need to know of the model."""

from dataclasses import dataclass
from typing import Any, Literal

from torchnc.core.regressors import Regressors
from torchnc.kernels.kernel import Kernel
from torchnc.outcomes.horizon import Horizon
from torchnc.solvers.base import Rule

StagePenalties = float | dict[str, float]
Allowance = Literal["none", "posterior", "prior", "second_fit"]
"""The squared bias that intervals add: what the penalties' prior expects after or before it has seen the rows, or
what a second fit would add. Only saved studies have "prior"."""
Weighting = Literal["line", "kernel", "smooth"]
"""The regression whose weights select the rows at a value of a number: a straight line, the kernel alone, or the
kernel with an intercept and any jump at a dose of zero."""


@dataclass(frozen=True)
class ModelRecord:
    """What a model says of itself when it builds a plan. `Model` explains each field."""

    name: str
    settings: dict[str, Any]
    release: str
    """The version of torchnc that built the plan."""
    title: str
    description: str
    centred: bool
    parametric: bool
    published: bool
    rule: Rule
    design_effects: bool
    allowance: Allowance
    absorbed: tuple[str, ...]
    predicted: tuple[str, ...]
    weighting: Weighting
    first_rank: int
    settled_move: float
    most_leftover: float
    most_spent: float


@dataclass(frozen=True, eq=False)
class Specification(Regressors):
    model: ModelRecord
    penalties: dict[str, StagePenalties]
    lengthscales: dict[str, float]
    """In raw units, for the columns where the user chose one."""
    kernels: dict[str, Kernel]
    """The user's kernel on the numeric columns of a role."""
    seed: int
    horizon: Horizon | None = None
    """If the outcome is a time to an event."""
    ratios: Literal["", "cohort", "case_control"] = ""
    """If its curves are ratios given the confounders, how its rows were sampled."""
