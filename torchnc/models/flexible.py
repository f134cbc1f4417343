"""The default model: a term for each low-order piece of the bridge, and the paper's kernel for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchnc.core.columns import WEIGHT
from torchnc.features.families import NOTHING, Family
from torchnc.features.linear import INTERCEPT, few_levels, many_levels
from torchnc.features.pilot import Pilot, Proxy
from torchnc.features.shapes import Learner, Projected, Shapes
from torchnc.kernels.basis import Interaction
from torchnc.models.base import Model, ProxyFeatures
from torchnc.solvers.base import Term

# Tuning alone would often switch a weak term off, and the intervals would then claim that it is exactly zero.
# So in stage 2 each term's prior keeps at least this variance, as a share of the noise's. The nearer a term
# is to the curve itself, the more it keeps.
_LEAST_PRIORS = {
    "proxy": 1 / 3,
    "linear": 1 / 10,
    **dict.fromkeys(("dose", "exposed", "proxy_curves", "dose_by_modifiers"), 1 / 30),
    **dict.fromkeys(("covariate_curves", "dose_by_proxy", "covariates_by_proxy"), 1 / 300),
    "dose_detail": 1 / 500,
    "slope_by_proxy": 1 / 100,
}
# These terms get that share for each column, up to one column for this many rows. A tight prior on a covariate
# would make it an instrument for W.
_BY_COLUMN = ("proxy", "linear")
_ROWS_A_COLUMN = 50
# Lines in W never fade, so at an extreme dose they extrapolate to values of W that no row has there. Their
# priors may not grow either, which leaves a strong interaction to the term that fades.
_FIXED_PRIORS = ("proxy", "slope_by_proxy")
# The most products in a term. Z gets more than W, since stage 1 is an ordinary regression and is not inverted.
_W_PAIRS = 6
_Z_PAIRS = 12
_W_PRODUCTS = 32
_Z_PRODUCTS = 48
_COVARIATE_PRODUCTS = 24
_FEW_PRODUCTS = 12
# The dose's line times each line of another role is kept up to this many. Tuning costs the cube of the width.
_MOST_LINES = 512
# Products of three columns, and of two covariates, get this share of their term's variance.
_HIGHER_ORDER = 0.3
# A covariate's levels are all but unshrunk, since whatever is shrunk from a hospital's effect stays as confounding.
_LEVELS_PENALTY = (0.02, 0.02)


@dataclass(frozen=True, eq=False)
class _Roles:
    """The shapes that both stages share."""

    learner: Learner
    dose: Shapes
    covariates: Shapes
    projected: Projected | None


class FlexibleModel(Model):
    """Smooth main effects and low-rank interactions beside the product kernel, each with its own penalty."""

    name = "flexible"
    description = (
        "a ridge regression on smooth terms in each column, their interactions, and a kernel on all of them"
    )
    design_effects = True
    allowance = "prior"
    absorbed = ("intercept", "treatment", "linear", "levels")
    predicted = ("proxy", "proxy_curves", "dose", "exposed")
    # The kernel holds only what the other terms leave, so the search for its rank starts low and ends early.
    first_rank = 32
    settled_move = 0.02
    most_leftover = 1.0
    most_spent = 0.4

    def proxy_features(self, pilot: Pilot) -> ProxyFeatures:
        projected = self._roles(pilot).projected
        assert projected is not None
        return ProxyFeatures((projected.features,))

    def terms(self, pilot: Pilot, proxy: Proxy) -> Sequence[Term]:
        roles = self._roles(pilot)
        regressors = pilot.regressors
        dose = roles.dose if regressors.exposures else Shapes(NOTHING)
        if roles.projected is None or not proxy.smooth:
            shapes = roles.learner.proxy(few_levels(proxy.columns), _Z_PAIRS)
            products = _Z_PRODUCTS
        elif regressors.exposures:
            shapes = roles.projected.shapes
            products = _W_PRODUCTS
        else:
            dose = roles.projected.shapes
            shapes = Shapes(NOTHING)
            products = 0
        families = _families(roles, dose, shapes, products)
        if not regressors.exposures and proxy.smooth:
            # An instrumented dose is in W's place, and a weak instrument must show as width.
            families["proxy"] = families["treatment"]
            families["treatment"] = ()
        terms = [INTERCEPT, Term("kernel", pilot.product_kernel(proxy))]
        for name, parts in families.items():
            bases = (*(part.basis for part in parts), *many_levels(proxy.columns if name == "proxy" else ()))
            limits = _limits(name, parts, pilot) if proxy.smooth or not regressors.projected else None
            terms.append(Term(name, bases, 0.0 if name == "treatment" else None, limits=limits))
        return *terms, Term("levels", many_levels(regressors.layout.covariates), limits=_LEVELS_PENALTY)

    def _roles(self, pilot: Pilot) -> _Roles:
        def learn() -> _Roles:
            regressors = pilot.regressors
            layout = pilot.regressors.layout
            kernels = pilot.kernels
            defaults = self.lengthscales(regressors, kernels.distances)
            learner = Learner(pilot, {name: kernels.lengthscales[name] / defaults[name] for name in defaults})
            dose = learner.dose()
            projected = None
            if regressors.projected:
                shapes = learner.proxy(regressors.projected, _W_PAIRS) if regressors.exposures else dose
                projected = Projected.of(shapes, pilot)
            return _Roles(
                learner, dose, learner.covariates(few_levels(layout.covariates), _FEW_PRODUCTS), projected
            )

        return pilot.memo.once(_Roles, learn)


def _limits(name: str, parts: Sequence[Family], pilot: Pilot) -> tuple[float, float] | None:
    """The range of a penalty in the outcome's stage, on the scale of sums."""
    variance = sum(float(part.variances.sum()) for part in parts)
    if name not in _LEAST_PRIORS or not variance:
        return None
    if name in _BY_COLUMN:
        variance /= min(
            len(set(parts[0].sources)), 1 + float(pilot.host_sample[:, WEIGHT].sum()) / _ROWS_A_COLUMN
        )
    highest = variance / _LEAST_PRIORS[name]
    if name in _FIXED_PRIORS and pilot.regressors.method == "negative_control":
        return highest, highest
    return 0.0, highest


def _families(roles: _Roles, dose: Shapes, proxy: Shapes, products: int) -> dict[str, tuple[Family, ...]]:
    """Each explicit term's features."""
    learner = roles.learner
    x = roles.covariates
    machine = learner.pilot.machine
    layout = learner.pilot.regressors.layout
    modifiers = [column.index for column in layout.modifiers]
    others, modifier_curves = (
        replace(family, weights=family.weights * (np.isin(family.sources, modifiers) == wanted))
        for family, wanted in ((x.line, False), (x.curve, True))
    )

    def lines(term: str, family: Family) -> int:
        count = dose.line.width * int((family.weights > 0).sum())
        if count > _MOST_LINES:
            learner.pilot.notes[term] = (
                f"The term {term} has room for {_MOST_LINES} of its {count:,} products, and keeps those of the "
                "commonest levels and the most relevant columns. The kernel term still holds the others."
            )
        return min(count, _MOST_LINES)

    by_covariates = (
        dose.line.times(others, lines("dose_by_covariates", others), machine),
        dose.curve.times(others, _FEW_PRODUCTS, machine, _HIGHER_ORDER),
    )
    by_proxy = proxy.single.times(x.line, _COVARIATE_PRODUCTS, machine)
    missing = set(x.line.sources) - set(by_proxy.sources) if by_proxy.width else set()
    learner.note("covariates_by_proxy", [column for column in layout.covariates if column.index in missing])
    # A subgroup's effect is asked for by name, so each modifier's line is kept however wide that is.
    subgroups = Family.linear(layout.modifiers, machine.device)
    slopes = np.outer(dose.line.variances, subgroups.variances).ravel()
    by_modifiers = Family.of(Interaction(dose.line.basis, subgroups.basis), slopes)
    bends = (
        dose.curve.times(subgroups, _FEW_PRODUCTS, machine, _HIGHER_ORDER * slopes.sum()),
        dose.single.times(modifier_curves, _FEW_PRODUCTS, machine, _HIGHER_ORDER * slopes.sum()),
    )
    three_way = dose.line.times(
        proxy.line.times(x.line, _FEW_PRODUCTS, machine), _FEW_PRODUCTS, machine, _HIGHER_ORDER
    )
    fading = dose.local if dose.local.width else dose.line
    return {
        "treatment": (dose.line,),
        "dose": (dose.curve,),
        "dose_detail": (dose.detail,),
        "exposed": (dose.jump,),
        "linear": (x.line,),
        "covariate_curves": (x.curve, x.pairs),
        "proxy": (proxy.line,),
        "proxy_curves": (proxy.curve, proxy.pairs),
        "dose_by_covariates": by_covariates,
        "dose_by_modifiers": (by_modifiers, *bends),
        "dose_by_proxy": (
            fading.times(proxy.whole, max(products, lines("dose_by_proxy", proxy.line)), machine),
        ),
        "slope_by_proxy": (dose.slope.times(proxy.single, _FEW_PRODUCTS, machine),),
        "covariates_by_proxy": (by_proxy, three_way),
    }
