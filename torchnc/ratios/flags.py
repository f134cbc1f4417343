"""Stage 1 for the columns of W that are flags, or are mostly one value, as a count of rare events is.

A shift in the confounder moves the log odds of such a column, and the log of the outcome's mean. So that is a line in
the predicted log odds, and not in the predicted chance.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

from torch import Tensor

from torchnc.core.columns import SLACK, WEIGHT
from torchnc.core.rows import PILOT_ROWS, BlockFunction, Rows
from torchnc.core.transfers import on_host
from torchnc.kernels.fused import fused
from torchnc.kernels.keeping import kept
from torchnc.kernels.kernel import Kernel
from torchnc.likelihoods.grouped import GroupedLogistic
from torchnc.likelihoods.kinds import Logistic, Response
from torchnc.likelihoods.regression import Information, Regression
from torchnc.plans.plan import Plan
from torchnc.solvers import Term

_DOUBT = 2.0
_MOST_FLAGS = 16
"""Each needs a regression. A W with more is usually replaced by a few sums of its columns."""


@dataclass(frozen=True, eq=False)
class Flag:
    """Whether one of W's lines is away from its usual value."""

    place: int
    """The line's among W's features."""
    regression: Regression
    origin: float
    scale: float
    """The predicted log odds are put on the line's own scale, for which stage 2's priors were set."""

    @classmethod
    def of(cls, plan: Plan, rows: Rows, place: int, usual: float, side: float) -> Self:
        """The line is flagged where it lies to that `side` of `usual`."""
        assert plan.proxy_features is not None
        features = fused(plan.proxy_features, rows.machine.device)

        def line(block: Tensor) -> Tensor:
            return features(block)[:, place, None]

        def flagged(block: Tensor) -> Tensor:
            return (side * (line(block) - usual) > SLACK).double()

        def mean(function: BlockFunction) -> float:
            return float(rows.sum(lambda block: block[:, WEIGHT] @ function(block))) / rows.weight

        share = mean(flagged)
        response = Response(Logistic, flagged, math.log(share / (1 - share)))
        if rows.groups is not None:
            response = Response(partial(GroupedLogistic, groups=rows.groups), flagged, conditional=True)
        regression = Regression.fit(rows, response, _terms(plan), warm=True)
        scale = mean(lambda block: line(block) * (flagged(block) - share))
        return cls(place, regression, mean(line) - scale * mean(regression.eta), scale)

    def predictions(self, block: Tensor) -> Tensor:
        return self.origin + self.scale * self.regression.eta(block)

    def influences(self, sums: Tensor, rows: Rows) -> BlockFunction:
        """Each of `rows`' on some weighted sums of the predictions, given the same `sums` of the features."""
        regression = self.regression
        changes = regression.function(self.scale * self._inverse @ on_host(sums)[0])
        function = kept(changes, rows, changes.footprint)
        both = replace(regression, rows=rows).likelihood.applied(function, changes.width)
        return lambda block: both(block)[0]

    @cached_property
    def _inverse(self) -> Tensor:
        regression = self.regression
        return Information.of(regression.likelihood, regression.design).inverse(regression.penalties)


def flags_of(plan: Plan, rows: Rows) -> tuple[Flag, ...]:
    """On stage 1's rows. The linear model has none, since it is least squares whatever the columns are."""
    if plan.spec.model.parametric:
        return ()
    width = plan.layout.width
    lines = [term.parts for term in plan.stage2 if term.name == "proxy" and isinstance(term.parts, tuple)]
    columns = sorted({x for parts in lines for basis in parts for x in basis.reads if x >= width})
    (sample,) = on_host(plan.observed(rows).sample(PILOT_ROWS, plan.spec.seed))
    shares = sample[:, WEIGHT] / sample[:, WEIGHT].sum()
    found = []
    for column in columns:
        values, order = sample[:, column].sort()
        median = float(values[(shares[order].cumsum(0) < 0.5).sum()])
        above = float(shares[order][values > median + SLACK].sum())
        below = float(shares[order][values < median - SLACK].sum())
        if 0 < above + below <= 0.5 + SLACK:
            found.append((column - width, median, math.copysign(1, above - below)))
    return tuple(Flag.of(plan, rows, *own) for own in found) if len(found) <= _MOST_FLAGS else ()


def _terms(plan: Plan) -> list[Term]:
    """Stage 1's explicit ones."""
    controls = {column.index for column in plan.layout.nc_treatment}
    terms = []
    for term in plan.stage1:
        if isinstance(parts := term.parts, Kernel):
            continue
        if term.name == "treatment":  # Nobody at some dose may have the flag.
            term = replace(term, penalty=None, limits=(0.0, 0.0))
        elif term.limits is None and any(basis.reads & controls for basis in parts):
            # Noise in a curve of Z would flatten W's slope in stage 2, so such a term needs more evidence.
            term = replace(term, doubt=_DOUBT)
        terms.append(term)
    return terms
