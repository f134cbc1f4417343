"""What a saved study holds, and the check that its parts belong together."""

from dataclasses import dataclass

from torchnc.bridges.fitted import FittedBridge
from torchnc.bridges.rank import Choice
from torchnc.bridges.sampling import fitted_rows
from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import COPIES, RESERVED, WEIGHT
from torchnc.core.errors import require_choice
from torchnc.core.machine import Machine
from torchnc.core.regressors import METHODS
from torchnc.core.samples import Samples
from torchnc.kernels.basis import Linear
from torchnc.kernels.kernel import Affine, Gaussian
from torchnc.kernels.local import Box
from torchnc.screening.verdicts import Verdicts
from torchnc.solvers import Solver
from torchnc.solvers.design import Design
from torchnc.tables import Table
from torchnc.tables.names import flag_name


@dataclass(frozen=True, eq=False)
class SavedStudy:
    table: Table
    bridge: FittedBridge
    divided: bool
    two_tables: bool
    choice: Choice
    requested_solver: Solver | None
    others: tuple["SavedStudy", ...] = ()
    """Those of the later imputed tables."""
    adjusted: tuple[float, ...] | None = None
    """The adjusted method's estimates on the default grid, if the diagnostics had been asked for."""
    screening: Verdicts | None = None

    def workspace(self, machine: Machine) -> Workspace:
        """Every function is tried on a few rows, so that parts which do not fit fail now and not in a curve."""
        values = self.table.values
        bridge = self.bridge
        plan = self.bridge.plan
        if values.shape[1:] != (plan.layout.width,) or values[:, COPIES].sum() < self.table.n_rows:
            raise ValueError("its rows do not match their description")
        columns = (*plan.layout.columns, *plan.layout.aside)
        if not all(RESERVED <= c.index < plan.layout.width and c.scale > 0 for c in columns):
            raise ValueError("a column is not in its table")
        if (
            not bool((values[:, WEIGHT] > 0).all())
            or self.table.layout.as_stored() != plan.layout.as_stored()
        ):
            raise ValueError("its rows are not those that were fitted")
        event = plan.layout.event
        if event is not None and event.censored not in (None, *range(len(event.levels))):
            raise ValueError("its event column lacks the level that means censored")
        require_choice("method", plan.spec.method, METHODS)
        whole = fitted_rows(values, plan.layout, machine)
        workspace = Workspace(bridge, Samples.of(whole, self.divided, self.two_tables))
        rows = workspace.predicted(workspace.samples.second.sample(3, 0), not self.divided)
        bridge.second.function(plan.observed(workspace.samples.first).sample(3, 0))
        workspace.residuals(rows)
        for features in (*bridge.design.features, *Design.of(plan.stage2).features):
            features.whiten(features.basis(rows).T.double())
        self._require_one_set_of_names()
        return workspace

    def _require_one_set_of_names(self) -> None:
        bridge = self.bridge
        plan = self.bridge.plan
        roles = self.table.roles
        for name, stage in bridge.stages.items():
            terms = [term.name for term in getattr(plan, name)]
            if not terms == list(stage.tuning.penalties) == list(stage.tuning.freedom):
                raise ValueError("its penalties do not match its terms")
        if {f.term for f in bridge.design.features} not in (set(), set(terms)):
            raise ValueError("its features do not match its terms")
        flags = set(map(flag_name, self.table.fills))
        names = [column.name for column in plan.layout.columns]
        for role in ("nc_treatment", "nc_outcome", "covariates", "modifiers"):
            if not {column.name for column in getattr(plan.layout, role)} <= {*getattr(roles, role), *flags}:
                raise ValueError("its columns do not match their roles")
        if not {column.name for column in plan.layout.aside} <= {*roles.controls, *flags}:
            raise ValueError("its columns do not match their roles")
        if names[:2] != [roles.outcome, roles.treatment] or set(plan.kernels.distances) != set(names[1:]):
            raise ValueError("its columns do not match their roles or their distances")
        for c in plan.layout.columns[1:]:
            if len(c.counts) != len(c.levels or c.values) or not (
                c.levels or c.name in plan.kernels.lengthscales
            ):
                raise ValueError("a column lacks a count or its lengthscale")
        functions = [bridge.second.function, plan.outcome, *(f.basis for f in bridge.design.features)]
        for part in (part for function in functions for part in function.modules()):
            if isinstance(part, Linear | Affine | Box) and list(part.columns) != part.index.tolist():
                raise ValueError("a function does not read the columns that it lists")
            if isinstance(part, Gaussian) and not len(part.columns) == len(part.rates) == len(part.levels):
                raise ValueError("a kernel does not have a lengthscale for each column")
