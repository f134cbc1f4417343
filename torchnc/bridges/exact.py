"""The exact fit that `auto` goes on with where no low rank is enough."""

from contextlib import suppress

from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import ConvergenceError, MemoryBudgetError
from torchnc.core.samples import Samples
from torchnc.plans.plan import Plan
from torchnc.solvers import CG, Cholesky
from torchnc.solvers.stratified import Blocks

DENSE_ROWS = 1000
"""With blocks this wide, `cholesky` is about as fast as a search for the rank."""
_MOST_ENTRIES = {"cpu": 4e10, "cuda": 1e12}
"""Of a kernel matrix, for each process. That is 200,000 rows on a CPU, where a fit takes some hours."""


def exact_is_quick(plan: Plan, samples: Samples) -> bool:
    return all(
        own.cost <= own.sizes.sum() * DENSE_ROWS**2 and samples.whole.machine.holds(8 * own.entries)
        for own in _blocks(plan, samples)
    )


def exact_fit(plan: Plan, samples: Samples, rank: int) -> Workspace:
    """By `cholesky` if the kernel's blocks are small, or else by `cg` with a preconditioner of up to `rank`."""
    machine = samples.whole.machine
    blocks = _blocks(plan, samples)
    if all(own.small for own in blocks):
        with suppress(MemoryBudgetError):
            return Workspace.fit(plan, samples, Cholesky())
    entries = max(float(own.sizes @ own.sizes) for own in blocks)
    if entries > _MOST_ENTRIES[machine.device.type] * machine.processes.size:
        raise ConvergenceError(
            f"No rank up to {rank:,} is enough for this table. The exact solver would compute {entries:.0e} "
            "entries of the kernel in each of about a hundred passes, which takes many hours. Give solver='cg' to "
            "start it anyway, or solver='nystrom' for an approximation with a warning."
        )
    return Workspace.fit(plan, samples, CG(min(rank, CG.rank)))


def _blocks(plan: Plan, samples: Samples) -> list[Blocks]:
    stages = (plan.stage1, samples.first), (plan.stage2, samples.second)
    return [Blocks.of(terms, rows) for terms, rows in stages if terms]
