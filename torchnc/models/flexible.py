"""The default model: the dose, the proxies and what a search finds in the covariates, with a kernel for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchnc.features.families import NOTHING, Family
from torchnc.features.found import Changed, Found
from torchnc.features.linear import INTERCEPT, few_levels, many_levels
from torchnc.features.pilot import Pilot, Proxy
from torchnc.features.propensity import propensity
from torchnc.features.shapes import Learner, Projected, Shapes
from torchnc.kernels.basis import Interaction
from torchnc.models.base import Model, ProxyFeatures
from torchnc.models.priors import with_least_prior
from torchnc.search.findings import Findings, findings
from torchnc.search.patterns import Pattern, Rule
from torchnc.search.regression import PENALTY
from torchnc.search.words import described, described_bend
from torchnc.solvers.base import Term

# The most products of two roles' curves. Z gets more than W, since stage 1 is not inverted.
_W_PRODUCTS = 32
_Z_PRODUCTS = 48
_SCORE_PRODUCTS = 32
_FEW_PRODUCTS = 12
_FEW_LINES = 4
"""Of a role, that are multiplied by a pattern. A proxy adds its first curve, which holds its own units."""
_BEND_PENALTY = 1.0
"""At most. A bend's prior then allows a slope of the noise's standard deviation to that of the dose."""
_MOST_LINES = 512
"""Of the dose's line times the proxies' lines. Tuning costs the cube of the width."""
_HIGHER_ORDER = 0.3
"""The share of its term's variance that a product of three columns, or with a curve, gets."""


@dataclass(frozen=True, eq=False)
class _Roles:
    """What both stages share."""

    learner: Learner
    dose: Shapes
    modifiers: Shapes
    projected: Projected | None
    found: Findings
    scores: Shapes
    patterns: dict[Pattern, Family]
    """Those of slopes too. Without its own term, a pattern would be fitted through its product with the dose."""


@dataclass(frozen=True)
class FlexibleModel(Model):
    """The default model, for when it needs a setting.

    Parameters
    ----------
    search : bool
        Whether to search the covariates for patterns. Without that they enter only as straight lines, levels
        and the kernel.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> torchnc.fit(sample.data, **sample.roles, model=torchnc.FlexibleModel(search=False)).patterns
    ()
    """

    search: bool = True

    name = "flexible"
    description = (
        "a ridge regression on smooth terms in the treatment and in any negative controls that the method uses, on "
        "the patterns that a search found in the covariates, on their interactions, and on a kernel of all those "
        "columns"
    )
    design_effects = True
    allowance = "posterior"
    absorbed = (
        *("intercept", "linear", "levels", "patterns", "modifier_patterns", "covariate_curves"),
        *("treatment", "dose", "dose_detail", "dose_bends", "exposed"),
        *("dose_by_modifiers", "dose_by_covariates", "dose_by_patterns"),
    )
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

    def found(self, pilot: Pilot) -> tuple[Found, ...]:
        roles = self._roles(pilot)

        def record(changes: Changed, pattern: Pattern) -> Found:
            columns = tuple(column.index for column in pattern.columns)
            rule = roles.patterns[pattern].basis if isinstance(pattern, Rule) else None
            return Found(changes, described(pattern), columns, rule)

        return (
            *(
                Found("outcome", described_bend(bend), (bend.column.index,), None)
                for bend in roles.found.bends
            ),
            *(record("outcome", pattern) for pattern in roles.found.patterns),
            *(record("dose", pattern) for pattern in roles.found.by_dose),
            *(record("proxy", pattern) for pattern in roles.found.by_proxy),
        )

    def terms(self, pilot: Pilot, proxy: Proxy) -> Sequence[Term]:
        roles = self._roles(pilot)
        regressors = pilot.regressors
        dose = roles.dose if regressors.exposures else Shapes(NOTHING)
        if roles.projected is None or not proxy.smooth:
            shapes = roles.learner.proxy(few_levels(proxy.columns), _FEW_PRODUCTS)
            products = _Z_PRODUCTS
        elif regressors.exposures:
            shapes = roles.projected.shapes
            products = _W_PRODUCTS
        else:
            dose = roles.projected.shapes
            shapes = Shapes(NOTHING)
            products = 0
        families = _of_dose_and_proxy(pilot, dose, shapes, products) | _of_covariates(roles, dose, shapes)
        families["propensity"] = _of_propensity(roles, dose, shapes) if proxy.columns else ()
        if not regressors.exposures and proxy.smooth:
            # An instrumented dose is in W's place, and a weak instrument must show as width.
            families["proxy"] = families["treatment"]
            families["treatment"] = ()
        terms = [INTERCEPT, Term("kernel", pilot.product_kernel(proxy))]
        for name, parts in families.items():
            bases = (*(part.basis for part in parts), *many_levels(proxy.columns if name == "proxy" else ()))
            # A shrunk line in Z would shrink G, and stage 2 would make up for that by too steep a line in W.
            limited = proxy.smooth or not regressors.projected or (name == "proxy" and regressors.exposures)
            term = Term(name, bases, 0.0 if name == "treatment" else None)
            terms.append(with_least_prior(term, parts, pilot.samples.second.weight) if limited else term)
        # A pattern in the modifiers alone is part of a subgroup's effect, where noise in it would not average out.
        modifiers = set(regressors.layout.modifiers)
        own = [pattern for pattern in roles.patterns if set(pattern.columns) <= modifiers]
        terms.append(Term("modifier_patterns", tuple(roles.patterns[pattern].basis for pattern in own)))
        patterns = tuple(roles.patterns[p].basis for p in roles.patterns if p not in own)
        bends = tuple(bend.basis(pilot.machine.device) for bend in roles.found.bends)
        terms.append(Term("dose_bends", bends, limits=(0.0, _BEND_PENALTY)))
        unshrunk = {"levels": many_levels(regressors.layout.covariates), "patterns": patterns}
        return *terms, *(Term(name, bases, limits=(PENALTY, PENALTY)) for name, bases in unshrunk.items())

    def _roles(self, pilot: Pilot) -> _Roles:
        def learn() -> _Roles:
            regressors = pilot.regressors
            kernels = pilot.kernels
            defaults = self.lengthscales(regressors, kernels.distances)
            learner = Learner(pilot, {name: kernels.lengthscales[name] / defaults[name] for name in defaults})
            dose = learner.dose()
            projected = None
            if regressors.projected:
                shapes = dose
                if regressors.exposures:
                    shapes = learner.controls(_FEW_PRODUCTS // 2)
                projected = Projected.of(shapes, pilot)
            curves = learner.modifier_curves()
            modifiers = Shapes(
                Family.linear(regressors.layout.modifiers, pilot.machine.device), Family.joined(*curves)
            )
            found = findings(pilot, [family.basis for family in curves], self.search)
            scores = Shapes(NOTHING)
            if found.scores is not None:
                scores = learner.scores(found.scores, np.sqrt(found.strengths).tolist())
            patterns = {
                pattern: Family.of(
                    pattern.basis(pilot.machine.device), np.full(pattern.width, 1 / pattern.width)
                )
                for pattern in (*found.patterns, *found.by_dose, *found.by_proxy)
            }
            return _Roles(learner, dose, modifiers, projected, found, scores, patterns)

        return pilot.memo.once(_Roles, learn)


def _of_dose_and_proxy(
    pilot: Pilot, dose: Shapes, proxy: Shapes, products: int
) -> dict[str, tuple[Family, ...]]:
    machine = pilot.machine
    lines = dose.line.width * proxy.line.width
    if lines > _MOST_LINES:
        pilot.notes["dose_by_proxy"] = (
            f"The model has room for {_MOST_LINES} of the {lines:,} products of the treatment with the negative "
            "controls, and keeps those of the commonest levels. Its kernel still holds the others."
        )
    return {
        "treatment": (dose.line,),
        "dose": (dose.curve,),
        "dose_detail": (dose.detail,),
        "exposed": (dose.jump,),
        "proxy": (proxy.line,),
        "proxy_curves": (proxy.curve, proxy.pairs),
        "dose_by_proxy": (dose.fading.times(proxy.whole, max(products, min(lines, _MOST_LINES)), machine),),
        "slope_by_proxy": (dose.slope.times(proxy.single, _FEW_PRODUCTS, machine),),
    }


def _of_covariates(roles: _Roles, dose: Shapes, proxy: Shapes) -> dict[str, tuple[Family, ...]]:
    pilot = roles.learner.pilot
    machine = pilot.machine
    scores = roles.scores.single
    modifiers = roles.modifiers
    found = roles.found

    def times(left: Family, right: Family, total: float = 1.0) -> Family:
        return left.times(right, _FEW_PRODUCTS, machine, total)

    def surface(left: Family, right: Family) -> Family:
        return left.flattened.times(right.flattened, _SCORE_PRODUCTS, machine)

    def along(family: Family, patterns: Sequence[Pattern]) -> tuple[Family, ...]:
        return tuple(_every_product(family, roles.patterns[pattern]) for pattern in dict.fromkeys(patterns))

    # A subgroup's effect is asked for by name, so each modifier's line is kept however wide that is.
    by_modifiers = _every_product(dose.line, modifiers.line)
    bent = _HIGHER_ORDER * by_modifiers.variances.sum()
    by_proxy = surface(scores, proxy.single)
    slopes = proxy.single.leading(min(proxy.line.width, _FEW_LINES) + 1, machine)
    with_dose = dose.line.times(slopes, 2, machine, _HIGHER_ORDER / 3)
    return {
        "linear": (Family.linear(few_levels(pilot.regressors.layout.covariates), machine.device),),
        "covariate_curves": (modifiers.curve, roles.scores.curve.leading(_FEW_PRODUCTS, machine)),
        "dose_by_modifiers": (
            by_modifiers,
            times(dose.curve, modifiers.line, bent),
            times(dose.single, modifiers.curve, bent),
        ),
        "dose_by_covariates": (dose.line.times(scores, _MOST_LINES, machine), surface(dose.local, scores)),
        "covariates_by_proxy": (
            by_proxy,
            times(proxy.single, modifiers.single),
            times(dose.line, times(proxy.line, modifiers.single), _HIGHER_ORDER),
        ),
        # A risk levels off at 0 and 1, which ties all three together even if their log odds only add.
        "three_way": (dose.fading.flattened.times(by_proxy, _SCORE_PRODUCTS, machine),),
        # Where W is on another scale, its offset times the dose changes too.
        "dose_by_patterns": along(dose.line.leading(_FEW_LINES, machine), found.by_dose + found.by_proxy),
        "proxy_by_patterns": along(slopes, found.by_proxy) + along(with_dose, found.by_proxy),
    }


def _of_propensity(roles: _Roles, dose: Shapes, z: Shapes) -> tuple[Family, ...]:
    """How far a dose is from the usual one shows the confounder. With many columns of Z, products cannot say that."""
    learner = roles.learner
    pilot = learner.pilot
    if z.line.width <= _FEW_LINES or not dose.line.width or not pilot.regressors.projected:
        return ()
    given = (roles.scores.line, roles.modifiers.single, z.single)
    usual = propensity(pilot, dose.line.basis, [family.basis for family in given])
    shapes = learner.scores(usual, [1.0], learner.PROPENSITY)
    count = learner.PROPENSITY[1]
    return shapes.curve.flattened.leading(count, pilot.machine), dose.single.times(
        shapes.single, count, pilot.machine
    )


def _every_product(left: Family, right: Family) -> Family:
    return Family.of(Interaction(left.basis, right.basis), np.outer(left.variances, right.variances).ravel())
