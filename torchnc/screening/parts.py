"""From the ties that were found to each candidate's part in the fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchnc.proxies.strength import STRONG_F
from torchnc.screening.slopes import Slope
from torchnc.screening.ties import Ties

_MOST_Z = 8
"""More would pull the estimate towards the adjusted one, as many weak instruments do."""
_AS_STRONG = 0.5
"""A W is as good as another if it has this share of that one's strength."""
_NEGATIVE = -2.5
"""In standard errors. A variance that is further below 0 is not so by chance."""
_SLIGHTLY = 0.2
"""A candidate whose tie to the treatment falls short of the others' by up to this share may be the only valid W."""
_SHORT = 0.1
"""The level, over all candidates and both directions, at which that shortfall counts."""


@dataclass(frozen=True)
class Choice:
    z: list[int]
    """The strongest first."""
    w: list[int]
    covariates: list[int]
    rival: int | None = None
    """The W that most candidates agree with, if another was preferred."""


@dataclass(frozen=True, eq=False)
class Parts:
    ties: Ties

    @property
    def named_z(self) -> np.ndarray:
        return self.ties.trusted[: self.ties.moments.count, self.ties.moments.outcome]

    @property
    def named_w(self) -> np.ndarray:
        return self.ties.trusted[: self.ties.moments.count, self.ties.moments.dose]

    @property
    def untested(self) -> bool:
        """A test sets one candidate against two others."""
        return bool(self.ties.related.sum() < 3)

    @cached_property
    def can_z(self) -> np.ndarray:
        return self._clear_of(self.ties.moments.outcome) & ~self.named_w

    @cached_property
    def can_w(self) -> np.ndarray:
        return self._clear_of(self.ties.moments.dose) & ~self.named_z

    @cached_property
    def linked(self) -> np.ndarray:
        """Marks the pairs that have a tie of their own."""
        count = self.ties.moments.count
        return self.ties.tied[:count, :count]

    @cached_property
    def adjusted(self) -> list[int]:
        return np.flatnonzero(self.ties.confounders).tolist()

    @cached_property
    def strengths(self) -> np.ndarray:
        """Each pair's F statistic."""
        return self.ties.moments.strengths(self.adjusted)

    @cached_property
    def obstacle(self) -> str:
        """Why the candidates that pass cannot be told from those that fail, if they cannot."""
        moments = self.ties.moments
        if self.untested and self.linked.any():
            return (
                "The candidates have so many ties of their own that none is left to test the others against."
            )
        sides = (
            (moments.outcome, "outcome", self.can_z, self.named_z, self.named_w),
            (moments.dose, "treatment", self.can_w, self.named_w, self.named_z),
        )
        for end, words, passing, named, others in () if self.untested else sides:
            if named.any():
                continue
            contenders = (self.ties.related & ~others).sum()
            agreeing = (passing & ~np.isnan(self.ties.scores[: moments.count, end])).sum()
            if 2 * agreeing <= contenders:
                return f"No majority of the candidates agrees on the confounder's part in the {words}."
            if self.ties.noise(end) < _NEGATIVE:
                return (
                    f"The candidates go with the {words} more closely than any confounder could explain, so most of "
                    "them have a direct tie to it."
                )
        return ""

    @cached_property
    def choice(self) -> Choice | None:
        """None if no pair is valid."""
        if self.obstacle:
            return None
        w = np.flatnonzero(self.named_w).tolist()
        rival = None
        if not w:
            if (typical := self._typical_w()) is None:
                return None
            lower = self._less_tied()
            w, rival = ([typical], None) if lower is None else ([lower], typical)
        usable = self.can_z & ~self.linked[:, w].any(1)
        usable[w] = False
        order = np.lexsort((-np.abs(self.ties.weights).astype(np.float32), ~self.named_z))
        z = order[(usable | self.named_z)[order]].tolist()[: max(_MOST_Z, self.named_z.sum())]
        if not z or self.strengths[np.ix_(z, w)].sum() < STRONG_F:
            return None
        return Choice(z, w, [place for place in self._acting if place not in z + w], rival)

    def slope(self, w: int, z: int | None = None) -> Slope:
        """With one Z, or else every one that may go with this W. It adjusts as the fit would."""
        every = np.arange(self.ties.moments.count)
        weights = self._partners[:, w] * self.ties.weights if z is None else 1.0 * (every == z)
        return Slope.of(self.ties.moments, weights, w, [x for x in self._acting if x not in (z, w)])

    @cached_property
    def _acting(self) -> list[int]:
        """The candidates that a test found tied to the outcome."""
        column = np.s_[: self.ties.moments.count, self.ties.moments.outcome]
        return np.flatnonzero(self.ties.tied[column] & ~np.isnan(self.ties.scores[column])).tolist()

    def _clear_of(self, end: int) -> np.ndarray:
        related = self.ties.related
        return related if self.untested else related & ~self.ties.tied[: len(related), end]

    @cached_property
    def _partners(self) -> np.ndarray:
        """Marks the pairs whose Z, by row, may go with their W."""
        return self.can_z[:, None] & ~self.linked & ~np.eye(len(self.linked), dtype=bool)

    def _typical_w(self) -> int | None:
        """Of the strong ones, that with the median estimate. The strongest would owe some of its place to chance."""
        moments = self.ties.moments
        totals = (self.strengths * self._partners).sum(0) * self.can_w
        options = np.flatnonzero(totals >= max(STRONG_F, _AS_STRONG * totals.max()))
        if not len(options):
            return None
        if self.untested:
            return int(options[np.abs(moments.covariance[options, moments.dose]).argmin()])
        # Ordered by how much each corrects, so that no answer depends on the outcome's sign.
        slopes = np.array([self.slope(w).value for w in options.tolist()])
        corrections = np.abs(slopes - moments.covariance[moments.dose, moments.outcome])
        return int(options[corrections.astype(np.float32).argsort(kind="stable")[len(options) // 2]])

    def _less_tied(self) -> int | None:
        """Those who treat see the candidates and not the confounder, so all but one may move the treatment a little."""
        ties = self.ties
        moments = ties.moments
        if self.untested:
            return None
        loadings = np.where(ties.related, ties.weights, np.nan)
        ratios = moments.covariance[: moments.count, moments.dose] / loadings
        usual = np.median(ratios[self.can_w])
        scores = -ties.scores[: moments.count, moments.dose] * np.sign(loadings * usual)
        open_w = ~self.named_z & ~ties.confounders & self._partners.any(0)
        short = open_w & (scores > moments.limit(_SHORT / moments.count)) & (ratios / usual > 1 - _SLIGHTLY)
        return int(np.where(short, scores, 0).argmax()) if short.any() else None
