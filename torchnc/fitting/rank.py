"""Choosing a solver, and a rank at which the curve has settled."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.errors import AccuracyWarning, MemoryBudgetError, warn
from torchnc.core.samples import Samples
from torchnc.estimands import SetDoses
from torchnc.estimands.grids import default_grid
from torchnc.fitting.fitted import FittedBridge
from torchnc.fitting.workspace import Workspace
from torchnc.models.pilot import PILOT_ROWS
from torchnc.models.plan import Plan
from torchnc.solvers import Cholesky, Functional, Nystrom, Solver

DENSE_ROWS = 1000
"""Up to here the exact solver is about as fast as a search for the rank."""
SETTLED_STANDARD_ERRORS = 0.3
"""The curve has settled when doubling the rank moves it by less than this at every dose. What is left to the
exact curve is typically under half of that move."""
_CHEAP = 4e9
"""While rows × rank² is below this, a refit is cheap, and the move must also be small beside the outcome."""
_MOST_LEFTOVER = 0.5
"""The curve may also stand still because both ranks miss most of the kernel, so they must not."""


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


def solve(plan: Plan, samples: Samples, solver: Solver | None) -> tuple[Workspace, Choice]:
    """Fit with `solver`; None chooses one. Nyström without a rank finds its own."""
    automatic, count = solver is None, max(samples.first.count, samples.second.count)
    if solver is None:
        dense = count <= DENSE_ROWS and samples.whole.machine.holds(64 * count**2)
        solver = Cholesky() if dense and not plan.spec.model.parametric else Nystrom()
    if isinstance(solver, Nystrom) and solver.rank is None:
        workspace, choice = _grow(plan, samples, solver)
        if not choice.settled:
            warn(shortfall(workspace.bridge, choice), AccuracyWarning)
        return workspace, replace(choice, automatic=automatic)
    workspace = Workspace.fit(plan, samples, solver)
    return workspace, Choice(automatic, workspace.bridge.exact or None)


def _grow(plan: Plan, samples: Samples, solver: Nystrom) -> tuple[Workspace, Choice]:
    def stopped(obstacle: str = "") -> tuple[Workspace, Choice]:
        return workspace, Choice(False, not obstacle, tuple(ranks), change, obstacle)

    def agreed(decision: bool) -> bool:
        return samples.whole.machine.processes.gather(decision)[0]

    ranks, change, scale = [min(plan.spec.model.first_rank, solver.max_rank)], 0.0, plan.layout.outcome.scale
    workspace = Workspace.fit(plan, samples, replace(solver, rank=ranks[0]))
    if agreed(workspace.bridge.exact):
        return stopped()
    effect = SetDoses(default_grid(plan.layout.treatment, samples.second, 12)).functional(plan, samples)
    previous = effect(workspace.bridge.second.function)
    allowed = scale * (SETTLED_STANDARD_ERRORS * _rough_errors(workspace, effect)).clamp_min(1e-6)
    while ranks[-1] < solver.max_rank:
        rank = min(2 * ranks[-1], solver.max_rank)
        try:
            workspace = Workspace.fit(plan, samples, replace(solver, rank=rank))
        except MemoryBudgetError:
            return stopped("the memory budget allows no more")
        ranks.append(rank)
        bridge, current = workspace.bridge, effect(workspace.bridge.second.function)
        moves, previous = scale * (current - previous).abs(), current
        change, still = float(moves.max()), bool((moves <= allowed).all())
        close = change <= plan.spec.model.settled_move * scale or samples.whole.count * rank**2 > _CHEAP
        if agreed(bridge.exact or (close and still and bridge.leftover < _MOST_LEFTOVER)):
            return stopped()
    return stopped("that is its max_rank")


def _rough_errors(workspace: Workspace, effect: Functional) -> Tensor:
    """Standard errors as if stage 2's residuals were independent, from a sample of the rows.

    They cost almost nothing, and serve as a yardstick for the solver's error. They are the larger of those
    with one variance and those with each row's own.
    """
    sample = workspace.rows.sample(PILOT_ROWS, workspace.plan.spec.seed)
    shares, noise = sample[:, WEIGHT] / sample[:, WEIGHT].sum(), workspace.residuals(sample).square()
    squares = workspace.representer(effect).fitted(sample).square() * workspace.rows.weight
    return torch.maximum((shares @ noise) * (shares @ squares), shares @ (noise * squares)).sqrt()


def shortfall(bridge: FittedBridge, choice: Choice) -> str:
    moved = f"The last doubling moved it by {choice.change:.3g}, and " if len(choice.ranks) > 1 else "There, "
    return (
        f"The curve had not settled when the rank stopped at {choice.ranks[-1]:,}, because {choice.obstacle}. "
        f"{moved}{bridge.leftover:.1%} of the kernel is left out. Use solver='cg' for the exact answer, or "
        f"torchnc.Nystrom(max_rank={2 * choice.ranks[-1]}) with enough memory."
    )
