"""Choosing a solver, and a rank at which the curve has settled."""

from dataclasses import dataclass, replace

from torchnc.core.errors import AccuracyWarning, MemoryBudgetError, warn
from torchnc.estimators.effects import Question, functional
from torchnc.estimators.influence import rough_errors
from torchnc.estimators.plan import Plan
from torchnc.estimators.stages import Samples, Stages
from torchnc.solvers import Accuracy, Cholesky, Nystrom, Solver
from torchnc.study.doses import default_grid
from torchnc.tables import encode_value

DENSE_ROWS = 1000
FIRST_RANK = 256
# The curve has settled when doubling the rank moves it by less than this many standard errors at every
# dose. What is left to the exact curve is typically under half of that move.
SETTLED_STANDARD_ERRORS = 0.3
# While rows × rank² is small, a refit is cheap, and the move must also be this small beside the outcome.
SETTLED_OUTCOME_SDS, _CHEAP = 0.005, 4e9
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
    return stages, Choice(automatic, _exact(stages) or None)


def _grow(plan: Plan, samples: Samples, solver: Nystrom) -> tuple[Stages, Choice]:
    def stopped(obstacle: str = "") -> tuple[Stages, Choice]:
        return stages, Choice(False, not obstacle, tuple(ranks), change, obstacle)

    def agreed(decision: bool) -> bool:
        return samples.whole.machine.processes.gather(decision)[0]

    ranks, change = [min(FIRST_RANK, solver.max_rank)], 0.0
    stages = Stages.fit(plan, samples, replace(solver, rank=ranks[0]))
    if agreed(_exact(stages)):
        return stopped()
    treatment, scale = plan.layout.treatment, plan.layout.outcome.scale
    doses = default_grid(treatment, samples.second, points=12)
    question = Question(tuple(encode_value(treatment, dose) for dose in doses))
    effect = functional(stages, question)
    previous = effect(stages.bridge.function)
    allowed = (SETTLED_STANDARD_ERRORS * rough_errors(stages, effect)).clamp_min(1e-6 * scale)
    while ranks[-1] < solver.max_rank:
        rank = min(2 * ranks[-1], solver.max_rank)
        try:
            stages = Stages.fit(plan, samples, replace(solver, rank=rank))
        except MemoryBudgetError:
            return stopped("the memory budget allows no more")
        ranks.append(rank)
        current = effect(stages.bridge.function)
        moves, previous = scale * (current - previous).abs(), current
        change, leftover = float(moves.max()), max(a.leftover for a in accuracies(stages).values())
        close = change <= SETTLED_OUTCOME_SDS * scale or samples.whole.count * rank**2 > _CHEAP
        if agreed(_exact(stages) or (close and bool((moves <= allowed).all()) and leftover < _MOST_LEFTOVER)):
            return stopped()
    return stopped("that is its max_rank")


def _exact(stages: Stages) -> bool:
    return all(accuracy.exhausted for accuracy in accuracies(stages).values())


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
