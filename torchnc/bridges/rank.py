"""Choosing a solver, and a rank at which the curve has settled."""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from torchnc.bridges.exact import exact_fit, exact_is_quick
from torchnc.bridges.fitted import FittedBridge, Stage
from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import WEIGHT
from torchnc.core.errors import AccuracyWarning, MemoryBudgetError, warn
from torchnc.core.groups import demeaned
from torchnc.core.rows import PILOT_ROWS
from torchnc.core.samples import Samples
from torchnc.core.sentences import Detail, say
from torchnc.core.transfers import on_host
from torchnc.estimands import SetDoses
from torchnc.estimands.grids import default_grid
from torchnc.kernels.basis import Expansion
from torchnc.kernels.fused import fused
from torchnc.plans.plan import Plan
from torchnc.solvers import Nystrom, Solver, System
from torchnc.solvers.primal import PrimalSystem

SETTLED_STANDARD_ERRORS = 0.4
"""The curve has settled when doubling the rank moves it by less than this at every dose. What is left to the
exact curve is typically under half of that move."""
_CHEAP = 4e9
"""While rows × rank² is below this, a refit is cheap, and the move must also be small beside the outcome."""
_AFFORDABLE = 3e10
"""Up to this, the rank also rises while stage 2's kernel uses most of its features. Beyond it, the summary says so."""
_TRIFLING = 2e8
"""Below this, twice the first rank costs next to nothing, and the search starts there."""
_DOSES = 12
_CHECKED_PART = 8
"""A doubling is judged on this part of the rows, which fixes its move to a tenth or two of a standard error."""


@dataclass(frozen=True)
class Choice:
    """How the solver was chosen, and whether its answer can be trusted as the exact one."""

    automatic: bool
    settled: bool | None
    """True if the fit is exact or a higher rank no longer moves it; None if that was not checked."""
    ranks: tuple[int, ...] = ()
    """The ranks that were tried, or ruled out."""
    change: float = 0.0
    """The curve's largest move at the last doubling, in the outcome's units."""
    obstacle: str = ""
    """Why the rank stopped short."""


def solve(plan: Plan, samples: Samples, solver: Solver | None) -> tuple[Workspace, Choice]:
    """Fit with `solver`; None chooses one. Nyström without a rank finds its own."""
    if solver is None:
        workspace, choice = _automatic(plan, samples)
        return workspace, replace(choice, automatic=True)
    if isinstance(solver, Nystrom) and solver.rank is None:
        workspace, choice = _grow(plan, samples, solver)
        if not choice.settled:
            warn(shortfall(workspace.bridge, choice), AccuracyWarning)
        return workspace, choice
    workspace = Workspace.fit(plan, samples, solver)
    return workspace, Choice(False, workspace.bridge.exact or None)


def _automatic(plan: Plan, samples: Samples) -> tuple[Workspace, Choice]:
    """At a low rank if the curve settles there, and otherwise exactly."""
    model = plan.spec.model
    solver = Nystrom(invented=not (model.published or model.parametric))
    tried: tuple[int, ...] = ()
    if not (model.published and exact_is_quick(plan, samples)):
        tried = (solver.max_rank,)
        with suppress(_OutOfReach):
            workspace, choice = _grow(plan, samples, solver, give_up=True)
            if choice.settled:
                return workspace, choice
            tried = choice.ranks
            del workspace
    return exact_fit(plan, samples, max(tried, default=solver.max_rank)), Choice(True, True, tried)


class _OutOfReach(Exception):
    """Even the highest rank would leave out too much of the kernel."""


def _grow(plan: Plan, samples: Samples, solver: Nystrom, give_up: bool = False) -> tuple[Workspace, Choice]:
    """Landmarks are nested, so each fit also tells how far it lies from the fit with half of them."""
    model = plan.spec.model
    scale = plan.scale
    least = plan.spec.model.first_rank
    least *= 2 if samples.whole.count * (4 * least) ** 2 < _TRIFLING else 1
    rank = 2 * least
    ceiling = solver.max_rank
    obstacle = "that is the most that the solver was allowed"
    last: tuple[Workspace, Choice] | None = None

    def agreed(decision: bool) -> bool:
        return samples.whole.machine.processes.gather(decision)[0]

    def spent(stage: Stage) -> bool:
        """Whether a kernel uses so many of its features that it would surely use more."""
        freedom = 0.0 if stage.accuracy.exhausted else stage.tuning.freedom.get("kernel", 0.0)
        affordable = rank < ceiling and samples.whole.count * rank**2 <= _AFFORDABLE
        return agreed(affordable and freedom > model.most_spent * rank)

    def require_reach(stage: Stage | None) -> None:
        """Each landmark captures less of the kernel than those before it."""
        if give_up and stage is not None:
            captured = (1 - stage.accuracy.leftover) * solver.max_rank / rank
            if agreed(captured < 1 - model.most_leftover):
                raise _OutOfReach

    tried: list[int] = []
    while (rank := min(rank, ceiling)) > max(tried, default=0):
        current = replace(solver, rank=rank)
        half = max(least, rank // 2)
        try:
            first, system = Workspace.fit_first(plan, samples, current)
            require_reach(first)
            shift = None if first is None or half >= rank else _truncation(system, first, half)
            del system
            workspace = Workspace.fit_second(plan, samples, current, first)
        except MemoryBudgetError:
            if rank <= least:
                raise
            ceiling = max(least, rank // 2)
            obstacle = "the memory budget allows no more"
            continue
        tried = sorted({*tried, min(half, rank), rank})
        if agreed(workspace.bridge.exact):
            return workspace, Choice(False, True, tuple(tried))
        require_reach(workspace.bridge.second)
        change = 0.0
        settled = False
        if half < rank:
            moves, errors = on_host(*_moves(workspace, shift, half))
            change = scale * float(moves.max())
            still = moves <= (SETTLED_STANDARD_ERRORS * errors).clamp_min(1e-6)
            close = change <= model.settled_move * scale or samples.whole.count * rank**2 > _CHEAP
            settled = close and bool(still.all()) and workspace.bridge.leftover < model.most_leftover
        last = workspace, Choice(False, True, tuple(tried), change)
        if agreed(settled) and not spent(workspace.bridge.second):
            return last
        rank *= 2
    assert last is not None
    return last[0], replace(last[1], settled=False, obstacle=obstacle)


def _truncation(system: System | None, stage: Stage, rank: int) -> Expansion:
    assert isinstance(system, PrimalSystem)
    return system.truncation(stage.tuning.penalties, rank)


def _moves(workspace: Workspace, shift: Expansion | None, rank: int) -> tuple[Tensor, Tensor]:
    """How far the curve lies from that of the first `rank` landmarks, and rough standard errors to judge it by.

    Stage 1's predictions would change by `shift`, which acts on the curve as the opposite change in the outcome.
    That is measured on some of the rows, so its standard error is taken off the move.
    The errors take stage 2's residuals to be independent, and are the larger of those with one variance and
    those with each row's own. They allow for shrinkage where the intervals do.
    """
    plan = workspace.plan
    samples = workspace.samples
    second = workspace.bridge.second
    size = max(PILOT_ROWS, samples.whole.count // _CHECKED_PART)
    seed = plan.spec.seed
    doses = SetDoses(default_grid(plan.layout.treatment, samples.second, _DOSES))
    effect = workspace.functional(doses, samples.whole.sampled(size, seed))
    weights = workspace.representer(effect).predictor()
    bridge = second.predictor()
    rows = workspace.rows
    change = None if shift is None else fused(shift, rows.machine.device)

    def parts(block: Tensor) -> Tensor:
        fitted = bridge(block)
        stored = plan.layout.width
        moved = fitted if change is None else bridge(block + functional.pad(change(block), (stored, 0)))
        return torch.hstack([weights(block), fitted - moved, plan.outcome(block) - fitted])

    checked = rows.sampled(size, seed)
    values = demeaned(checked, parts, bridge.footprint)

    def sums(block: Tensor) -> Tensor:
        a, gap, residuals = values(block).split([len(effect.grid), 1, 1], dim=1)
        noise = residuals.square()
        squares = a.square()
        pulls = a * gap
        return block[:, WEIGHT] @ torch.hstack([pulls, pulls.square(), squares, noise * squares, noise])

    part = checked.weight / rows.weight
    pulls, scatter, squares, sandwich, noise = (checked.sum(sums, bridge.footprint) / part).split(
        len(effect.grid)
    )
    moves = (pulls + effect(_truncation(workspace.system, second, rank))).abs()
    chance = (scatter * (1 / part - 1)).sqrt()
    bias = (
        workspace.system.shrinkage(effect, second.tuning, {}).prior.diagonal() if second.tuning.noise else 0
    )
    return (moves - chance).clamp_min(0), (
        torch.maximum(noise / rows.weight * squares, sandwich) + bias
    ).sqrt()


def shortfall(bridge: FittedBridge, choice: Choice) -> str:
    moved = f"The last doubling moved it by {choice.change:.3g}, and " if len(choice.ranks) > 1 else "There, "
    return say(
        f"The curve had not settled when the rank stopped at {choice.ranks[-1]:,}, because {choice.obstacle}. "
        f"{moved}{bridge.leftover:.1%} of the kernel is left out.",
        Detail(
            f" Use solver='cg' for the exact answer, or torchnc.Nystrom(max_rank={2 * choice.ranks[-1]}) with "
            "enough memory."
        ),
    )
