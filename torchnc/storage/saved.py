"""What a saved study holds, and the check that its parts belong together."""

from dataclasses import dataclass

from torchnc.core.columns import RESERVED, WEIGHT
from torchnc.core.errors import require_choice
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.core.samples import Samples
from torchnc.fitting.fitted import FittedBridge
from torchnc.fitting.rank import Choice
from torchnc.fitting.workspace import Workspace
from torchnc.models.regressors import METHODS
from torchnc.solvers import Solver
from torchnc.solvers.design import Design
from torchnc.tables import Table


@dataclass(frozen=True, eq=False)
class SavedStudy:
    table: Table
    bridge: FittedBridge
    divided: bool
    two_tables: bool
    choice: Choice
    requested_solver: Solver | None

    def workspace(self, machine: Machine) -> Workspace:
        """Every function is tried on a few rows, so that parts which do not fit fail now and not in a curve."""
        values, bridge, plan = self.table.values, self.bridge, self.bridge.plan
        if values.shape[1:] != (plan.layout.width,) or len(values) < self.table.n_rows:
            raise ValueError("its rows do not match their description")
        if not all(RESERVED <= c.index < plan.layout.width and c.scale > 0 for c in plan.layout.columns):
            raise ValueError("a column is not in its table")
        if not bool((values[:, WEIGHT] > 0).all()) or self.table.layout != plan.layout:
            raise ValueError("its rows are not those that were fitted")
        require_choice("method", plan.spec.method, METHODS)
        workspace = Workspace(bridge, Samples.of(Rows.of(values, machine), self.divided, self.two_tables))
        rows = workspace.rows.sample(3, 0)
        bridge.second.function(plan.observed(workspace.samples.first).sample(3, 0))
        workspace.residuals(rows)
        for features in (*bridge.design.features, *Design.of(plan.stage2).features):
            features.whiten(features.basis(rows).T.double())
        for name, stage in bridge.stages.items():
            if [term.name for term in getattr(plan, name)] != list(stage.tuning.penalties):
                raise ValueError("its penalties do not match its terms")
        return workspace
