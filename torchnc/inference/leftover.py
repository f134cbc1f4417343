"""The clearest pattern in the covariates that a fit has left in its residuals."""

from dataclasses import dataclass

import numpy as np

from torchnc.bridges.workspace import Workspace
from torchnc.core.clumps import clumps_of
from torchnc.kernels.basis import Expansion
from torchnc.search.findings import first_of, of_values
from torchnc.search.forward import Search
from torchnc.search.sample import sample_of
from torchnc.search.words import described


@dataclass(frozen=True, eq=False)
class Leftover:
    words: str
    p_value: float
    """A bound, which allows for all the patterns that were tried."""
    function: Expansion
    """The residuals' regression on it."""


def leftover(workspace: Workspace, level: float) -> Leftover | None:
    """None unless a pattern's p-value is below `level`."""
    plan = workspace.plan
    if not plan.layout.covariates:
        return None
    whole = workspace.samples.whole
    # Where the model searched only some of the rows, this takes others.
    sample = sample_of(
        whole.extend(lambda block: workspace.bridge_residuals(block)[:, :1]), plan.spec.seed + 1
    )
    residuals = sample.values[:, -1:]
    search = of_values(sample, residuals, plan.layout.covariates, clumps_of(whole, plan.layout))
    candidates = (candidate for candidate, _ in search.candidates())
    best = max(candidates, key=lambda candidate: np.float32(candidate.gain), default=None)
    found = None
    if best is not None and best.gain > -np.log(level):
        regression = Search.of(search.scope, [best.pattern]).regression
        function = regression.fitted(regression.squares.new_tensor([[search.scope.targets.spreads[0]]]))
        found = Leftover(described(best.pattern), float(np.exp(-best.gain)), function)
    return first_of(found, whole.machine)
