"""The shapes that the flexible model allows each role's columns, learnt from the pilot sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchnc.core.columns import WEIGHT, Column
from torchnc.core.transfers import on_host
from torchnc.features.families import NOTHING, Family
from torchnc.features.linear import degrees, jumps_at_zero, unexposed
from torchnc.features.pilot import MANY_PROXIES, Pilot
from torchnc.kernels.basis import Applied, Basis, Expansion, Linear, Ones, Stack
from torchnc.kernels.splines import Quantiles


@dataclass(frozen=True, eq=False)
class Shapes:
    """A role's features, from the plainest to the roughest."""

    line: Family
    curve: Family = NOTHING
    pairs: Family = NOTHING
    """Products of two of the role's columns."""
    detail: Family = NOTHING
    jump: Family = NOTHING
    local: Family = NOTHING
    """Of a dose: features that fade away from where the rows are, as an interaction should."""
    slope: Family = NOTHING
    """Of a dose that has those: the line in its own units."""

    CURVED_SHARE = 0.3
    """In an interaction, curves and pairs each weigh this much beside the line's 0.7."""

    @cached_property
    def single(self) -> Family:
        """The line and the curve, as a factor of interactions."""
        return Family.joined(
            self.line.weighing(1 - self.CURVED_SHARE), self.curve.weighing(self.CURVED_SHARE)
        )

    @property
    def fading(self) -> Family:
        """A dose as a factor of interactions."""
        return self.local if self.local.width else self.line

    @cached_property
    def whole(self) -> Family:
        return Family.joined(self.single, self.pairs.weighing(self.CURVED_SHARE))


@dataclass(frozen=True, eq=False)
class Learner:
    """Lengthscales here are in standard deviations of a column's own scale, before the user's `stretches`."""

    pilot: Pilot
    stretches: Mapping[str, float]
    """Each column's lengthscale over its default."""

    PROXY = 2.0, 6, 36
    """A proxy's lengthscale, and the most curved features of one column and of a role. Stage 2 inverts stage 1,
    which amplifies the noise in any finer ones."""
    SCORE = 1.5, 3
    PROPENSITY = 0.5, 8
    MODIFIER = 1.5, 3
    """A modifier's lengthscale, and its curved features."""

    # The lengthscales and widths of the dose's features. The detail resolves a twenty-fourth of the rows.
    DOSE = (1.2, 8)
    LOCAL = (0.7, 9)
    DETAIL = (1.0, 24)

    INSTRUMENTED = 2.0, 24
    """Instruments blur the dose, so tuning cannot tell a curve from its detail. One Matérn kernel holds both."""
    RAW_DOSE = 9.0
    """A line in the dose's own units is a likely curve, so on an unskewed scale it gets this much variance."""

    # For the features of a kernel that the user gave.
    CUSTOM_RANK = 64
    CUSTOM_TOLERANCE = 1e-4

    def dose(self) -> Shapes:
        column = self.pilot.regressors.layout.treatment
        machine = self.pilot.machine
        line = Family.linear([column], machine.device)
        jump = NOTHING
        if jumps_at_zero(column):
            variance = column.zero_share * (1 - column.zero_share)
            jump = Family.of(unexposed(column, machine.device), np.array([variance]))
        if (custom := self._custom([column])).width:
            return Shapes(line, custom, jump=jump, local=custom, slope=line)
        if (quantiles := self._quantiles(column)) is None:
            return Shapes(line, jump=jump)
        scale = quantiles.unskewed()
        if not self.pilot.regressors.exposures:
            distance = (
                3**0.5 * np.abs(scale[:, None] - scale) / (self.INSTRUMENTED[0] * self.stretches[column.name])
            )
            curve = quantiles.principal(
                (1 + distance) * np.exp(-distance), self.INSTRUMENTED[1], scale, self.RAW_DOSE
            )
            return Shapes(self._family(quantiles, scale[:, None]), self._family(quantiles, curve), jump=jump)
        even = quantiles.standard(scale + quantiles.standard(quantiles.ranks))
        rough = np.exp(-np.abs(even[:, None] - even) / (self.DETAIL[0] * self.stretches[column.name]))
        curve = quantiles.principal(
            self._gaussian(column, scale, self.DOSE[0]), self.DOSE[1], scale, self.RAW_DOSE
        )
        local = quantiles.principal(self._gaussian(column, scale, self.LOCAL[0]), self.LOCAL[1], None)
        return Shapes(
            line=self._family(quantiles, scale[:, None]),
            curve=self._family(quantiles, curve),
            detail=self._family(quantiles, quantiles.principal(rough, self.DETAIL[1], scale)),
            jump=jump,
            local=self._family(quantiles, local),
            slope=line,
        )

    def proxy(self, columns: Sequence[Column], pairs: int) -> Shapes:
        """On normal scores, so that a skewed proxy and its logarithm give nearly one model."""
        lengthscale, each, most = self.PROXY
        found = {column: quantiles for column in columns if (quantiles := self._quantiles(column))}
        lines = []
        curves = [self._custom(columns)]
        for column, quantiles in found.items():
            scores = quantiles.normal_scores()
            count = min(each, max(1, most // len(found)))
            table = quantiles.principal(self._gaussian(column, scores, lengthscale), count, scores, raw=1.0)
            lines.append(self._family(quantiles, scores[:, None]))
            curves.append(self._family(quantiles, table))
        plain = Family.linear(
            [column for column in columns if column not in found], self.pilot.machine.device
        )
        curve = Family.joined(*(family.flattened.weighing(1) for family in curves))
        shapes = Shapes(Family.joined(*lines, plain), curve)
        return replace(shapes, pairs=shapes.single.times(shapes.single, pairs, self.pilot.machine))

    def modifier_curves(self) -> list[Family]:
        """An effect is asked for along a modifier, so it has curves whatever the search finds."""
        lengthscale, count = self.MODIFIER
        columns = self.pilot.regressors.layout.modifiers
        curves = [self._custom([column]) for column in columns if not column.discrete]
        for column in columns:
            if quantiles := self._quantiles(column):
                scale = quantiles.unskewed()
                table = quantiles.principal(self._gaussian(column, scale, lengthscale), count, scale)
                # The linear term is in raw units, so a line on the unskewed scale counts as a curve.
                own = quantiles.standard(quantiles.knots)
                bend = scale - own * (quantiles.shares @ (scale * own))
                curves.append(self._family(quantiles, np.c_[table, bend] if bend.std() > 1e-6 else table))
        return [family for family in curves if family.width]

    def scores(self, scores: Basis, strengths: Sequence[float], curved: tuple[float, int] = SCORE) -> Shapes:
        """A line and some curves in each output of `scores`, weighted by its strength."""
        lengthscale, count = curved
        pilot = self.pilot
        (sample,) = on_host(torch.hstack([pilot.sample[:, WEIGHT, None], scores(pilot.sample)]))
        curves = []
        for place, strength in enumerate(strengths):
            quantiles = replace(Quantiles.of(sample, place + 1), column=place)
            scale = quantiles.standard(quantiles.knots)
            kernel = np.exp(-0.5 * ((scale[:, None] - scale) / lengthscale) ** 2)
            curves.append(
                self._family(quantiles, quantiles.principal(kernel, count, scale)).weighing(strength)
            )
        places = np.arange(scores.width)
        lines = Family(
            Linear.of(places.tolist(), pilot.machine.device),
            np.ones(len(places)),
            np.array(strengths),
            places,
        )
        whole = Family.joined(lines, *curves)
        # One basis holds both families, so that the scores are evaluated once.
        whole = replace(whole, basis=Applied(scores, whole.basis))
        return Shapes(
            *(whole.at(part, pilot.machine) for part in np.split(np.arange(whole.width), [len(places)]))
        )

    def controls(self, pairs: int) -> Shapes:
        """Of W, without what would add only noise: its idle columns or, if it has many, its weak directions."""
        pilot = self.pilot
        columns = pilot.regressors.projected
        signal = pilot.signal
        if signal.weak or any(map(self._customised, columns)):
            return self.proxy(columns, pairs)
        if degrees(columns) > max(MANY_PROXIES, 2 * signal.strong):
            lines = Linear.of(columns, pilot.machine.device)
            directions = Expansion.of((lines, signal.loadings[:, : signal.strong]))
            return self.scores(directions, [1.0] * signal.strong)
        if signal.idle:
            pilot.notes["proxy"] = (
                f"The bridge leaves out {', '.join(repr(column.name) for column in signal.idle)}, for want of "
                "any tie to the treatment or the other negative controls."
            )
        return self.proxy([column for column in columns if column not in signal.idle], pairs)

    def _customised(self, column: Column) -> bool:
        return any(column.index in kernel.reads for kernel in self.pilot.kernels.custom.values())

    def _quantiles(self, column: Column) -> Quantiles | None:
        """None for a column that takes no spline: it has levels, under three values, or the user's kernel."""
        if column.discrete or self._customised(column):
            return None
        quantiles = Quantiles.of(self.pilot.host_sample, column.index)
        return quantiles if len(quantiles.knots) > 2 else None

    def _custom(self, columns: Sequence[Column]) -> Family:
        """The centred principal features of each of the user's kernels on `columns`."""
        sample = self.pilot.sample
        families = []
        for kernel in self.pilot.kernels.custom.values():
            covered = tuple(column for column in columns if column.index in kernel.reads)
            if len(covered) == len(kernel.reads):
                features, leftover = self.pilot.features(covered, self.CUSTOM_RANK, self.CUSTOM_TOLERANCE)
                if leftover > self.CUSTOM_TOLERANCE:
                    self.pilot.notes[covered[0].name] = (
                        f"The smooth terms in {', '.join(repr(c.name) for c in covered)} have {features.width} "
                        f"features of the kernel that was given, which leave out {leftover:.2%} of it."
                    )
                shares = sample[:, WEIGHT] / sample[:, WEIGHT].sum()
                means = self.pilot.machine.processes.agreed(shares @ features(sample))
                variances = shares @ (features(sample) - means).square()
                centred = Expansion.of(*features.pairs, (Ones(), -means[None]))
                families.append(Family.of(centred, variances.cpu().numpy(), covered[0].index))
        return Family.joined(*families)

    def _gaussian(self, column: Column, scale: np.ndarray, lengthscale: float) -> np.ndarray:
        return np.exp(-0.5 * ((scale[:, None] - scale) / (lengthscale * self.stretches[column.name])) ** 2)

    def _family(self, quantiles: Quantiles, table: np.ndarray) -> Family:
        if not table.shape[1]:
            return NOTHING
        return Family.of(
            quantiles.spline(table, self.pilot.machine), quantiles.shares @ table**2, quantiles.column
        )


@dataclass(frozen=True, eq=False)
class Projected:
    """The shapes of the columns that stage 1 predicts, as its targets and as stage 2 reads them."""

    features: Expansion
    """A constant, then each family."""
    shapes: Shapes

    SCALES = (("line", 0.5), ("curve", 0.25), ("pairs", 0.25), ("jump", 0.25))
    """Beside a constant of 1 for each column. They set each family's say in stage 1's tuning, and in the kernel."""

    @classmethod
    def of(cls, shapes: Shapes, pilot: Pilot) -> "Projected":
        device = pilot.machine.device
        start = pilot.regressors.layout.width + 1
        parts: list[Basis] = [Ones()]
        scales = [len(pilot.regressors.projected) ** 0.5]
        stored = {}
        for name, scale in cls.SCALES:
            if (family := getattr(shapes, name)).width:
                columns = Linear.of(range(start, start := start + family.width), device)
                stored[name] = replace(family, basis=columns, variances=scale**2 * family.variances)
                parts.append(family.basis)
                scales += [scale] * family.width
        return cls(Expansion.of((Stack(parts), pilot.machine.tensor(scales).diag())), Shapes(**stored))
