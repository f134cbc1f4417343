"""From a model and some rows to a plan."""

from dataclasses import replace

from torch import Tensor

from torchnc.core.columns import MOST_DENSE_LEVELS
from torchnc.core.errors import DataError
from torchnc.core.rows import PILOT_ROWS
from torchnc.core.samples import Samples
from torchnc.features.pilot import Pilot, Proxy
from torchnc.features.role_kernels import RoleKernels
from torchnc.kernels.basis import Expansion, Stack
from torchnc.kernels.kernel import Kernel
from torchnc.kernels.lengthscales import median_distances
from torchnc.models.base import Model, ProxyFeatures
from torchnc.outcomes.kinds import outcome_kind
from torchnc.plans.plan import Plan, with_penalties
from torchnc.plans.specification import Specification
from torchnc.proxies.strength import proxy_strength
from torchnc.solvers import Term


def plan_of(model: Model, spec: Specification, samples: Samples, targets: Expansion | None = None) -> Plan:
    """The plan records `model` in place of any that `spec` names. Any `targets` take the outcome's place."""
    spec = replace(spec, model=model.record())
    _require_few_levels(spec)
    rows = samples.first
    sample = rows.sample(PILOT_ROWS, spec.seed)
    kernels = _role_kernels(model, spec, sample)
    strength, signal = proxy_strength(spec, rows, model.parametric)
    outcome, origin, spread = outcome_kind(spec.layout, spec.horizon).target(model.centred, rows.machine)
    if targets is not None:
        outcome, origin, spread = targets, 0.0, 1.0
    pilot = Pilot(spec, kernels, samples, sample, outcome, signal, spec.seed)
    features = model.proxy_features(pilot) if spec.projected else ProxyFeatures()
    stack = Stack([*features.smooth, *features.numbers])
    smooth = sum(basis.width for basis in features.smooth)

    def terms_with(proxy: Proxy) -> list[Term]:
        """A regression with a log link has no kernel, and a case-control study has no other."""
        terms = model.terms(pilot, proxy)
        return [term for term in terms if spec.ratios != "case_control" or not isinstance(term.parts, Kernel)]

    terms = terms_with(Proxy(spec.instruments))
    stage1: tuple[Term, ...] = ()
    if spec.projected:
        stage1 = with_penalties(terms, spec.penalties.get("stage1"), "stage1")
        derived = range(spec.layout.width, spec.layout.width + stack.width)
        terms = terms_with(Proxy((), derived[:smooth], derived[smooth:]))
    return Plan(
        spec=spec,
        kernels=kernels,
        strength=strength,
        proxy_features=stack if spec.projected else None,
        tuned_columns=smooth or stack.width,
        proxy_leftover=features.leftover,
        stage1=stage1,
        stage2=with_penalties(terms, spec.penalties.get("stage2"), "stage2"),
        outcome=outcome,
        origin=origin,
        scale=spread,
        notes=(*features.notes, *pilot.notes.values()),
        found=model.found(pilot),
    )


def _require_few_levels(spec: Specification) -> None:
    for column in (spec.layout.treatment, *spec.projected):
        if len(column.levels) > MOST_DENSE_LEVELS:
            raise DataError(
                f"Column {column.name!r} has {len(column.levels):,} levels, and a treatment or negative-control "
                f"outcome may have {MOST_DENSE_LEVELS}. Group its levels, or read it as a number."
            )


def _role_kernels(model: Model, spec: Specification, sample: Tensor) -> RoleKernels:
    layout = spec.layout
    distances = median_distances(sample, layout.columns[1:])
    chosen = model.lengthscales(spec, distances) | spec.lengthscales
    columns = (layout.treatment, *layout.covariates, *layout.nc_treatment, *layout.nc_outcome)
    lengthscales = {column.name: chosen[column.name] for column in columns if column.name in chosen}
    kernels = RoleKernels(spec.kernels, distances, lengthscales)
    if not model.parametric:
        kernels.require_precision(layout)
    return kernels
