"""Choosing a solver, and a rank at which the curve has settled."""

from dataclasses import dataclass, replace

from torchnc.core.errors import AccuracyWarning, MemoryBudgetError, warn
from torchnc.estimators.effects import Question
from torchnc.estimators.influence import estimate
from torchnc.estimators.plan import Plan
from torchnc.estimators.stages import Samples, Stages
from torchnc.solvers import Accuracy, Cholesky, Nystrom, Solver
from torchnc.study.doses import default_grid
from torchnc.tables import encode_value

DENSE_ROWS = 1000
FIRST_RANK = 128
# The curve has settled when doubling the rank moves it by less than both of these, at every dose.
SETTLED_STANDARD_ERRORS, SETTLED_OUTCOME_SDS = 0.2, 0.005
# It may also stand still because both ranks miss most of the kernel, so they must not.
_MOST_LEFTOVER = 0.5


@dataclass(frozen=True)
class Choice:
    """How the solver was chosen, and whether its answer can be trusted as the exact one."""

    automatic: bool
    settled: bool | None
    """True if the fit is exact or a higher rank no longer moves it; None if that was not checked."""
    ranks: tuple[int, ...] = ()
    """The ranks tried."""
    change: float = 0.0
    """The curve's largest move at the last doubling, in the outcome's units."""
    obstacle: str = ""
    """Why the rank stopped short."""


def solve(plan: Plan, samples: Samples, solver: Solver | None) -> tuple[Stages, Choice]:
    """Fit with `solver`; None chooses one. Nyström without a rank finds its own."""
    automatic, count = solver is None, max(samples.first.count, samples.second.count)
    if solver is None:
        dense = (
            count <= DENSE_ROWS and plan.model.name != "linear" and samples.whole.machine.holds(64 * count**2)
        )
        solver = Cholesky() if dense else Nystrom()
    if isinstance(solver, Nystrom) and solver.rank is None:
        stages, choice = _grow(plan, samples, solver)
        if not choice.settled:
            warn(shortfall(stages, choice), AccuracyWarning)
        return stages, replace(choice, automatic=automatic)
    stages = Stages.fit(plan, samples, solver)
    return stages, Choice(automatic, True if all(a.exhausted for a in accuracies(stages).values()) else None)


def _grow(plan: Plan, samples: Samples, solver: Nystrom) -> tuple[Stages, Choice]:
    ranks = [min(FIRST_RANK, solver.max_rank)]
    stages = Stages.fit(plan, samples, replace(solver, rank=ranks[0]))
    treatment, change, allowed = plan.layout.treatment, float("nan"), None
    while not all(accuracy.exhausted for accuracy in accuracies(stages).values()):
        if ranks[-1] == solver.max_rank:
            return stages, Choice(False, False, tuple(ranks), change, "that is its max_rank")
        if allowed is None:
            doses = default_grid(treatment, samples.second, points=12)
            question = Question(tuple(encode_value(treatment, dose) for dose in doses))
            first = estimate(stages, question)
            assert first.covariance is not None
            limit = SETTLED_OUTCOME_SDS * plan.layout.outcome.scale
            previous = first.values
            allowed = (SETTLED_STANDARD_ERRORS * first.covariance.diagonal().sqrt()).clamp(
                1e-3 * limit, limit
            )
        try:
            stages = Stages.fit(plan, samples, replace(solver, rank=min(2 * ranks[-1], solver.max_rank)))
        except MemoryBudgetError:
            return stages, Choice(False, False, tuple(ranks), change, "the memory budget allows no more")
        ranks.append(min(2 * ranks[-1], solver.max_rank))
        current = estimate(stages, question, intervals=False).values
        moves, previous = (current - previous).abs(), current
        change = float(moves.max())
        if bool((moves <= allowed).all()) and all(
            a.leftover < _MOST_LEFTOVER for a in accuracies(stages).values()
        ):
            break
    return stages, Choice(False, True, tuple(ranks), change if len(ranks) > 1 else 0.0)


def accuracies(stages: Stages) -> dict[str, Accuracy]:
    first = {} if stages.first is None else {"stage1": stages.first.accuracy}
    return first | {"stage2": stages.bridge.accuracy}


def shortfall(stages: Stages, choice: Choice) -> str:
    leftover = max(accuracy.leftover for accuracy in accuracies(stages).values())
    moved = f"The last doubling moved it by {choice.change:.3g}, and " if len(choice.ranks) > 1 else "There, "
    return (
        f"The curve had not settled when the rank stopped at {choice.ranks[-1]:,}, because {choice.obstacle}. "
        f"{moved}{leftover:.1%} of the kernel is left out. Use solver='cg' for the exact answer, or "
        f"torchnc.Nystrom(max_rank={2 * choice.ranks[-1]}) with enough memory."
    )
