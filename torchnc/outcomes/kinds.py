"""Which kind of outcome a table has."""

from torchnc.core.columns import Layout
from torchnc.outcomes.horizon import Horizon
from torchnc.outcomes.mean import Mean
from torchnc.outcomes.rate import Rate, RatioOfMeans
from torchnc.outcomes.risk import Risk
from torchnc.outcomes.time_to_event import Hazard, RestrictedMean, RiskByTime

OUTCOMES: list[type[Mean]] = [Hazard, RiskByTime, RestrictedMean, Rate, RatioOfMeans, Risk, Mean]
"""The first that applies is the outcome's kind."""


def outcome_kind(layout: Layout, horizon: Horizon | None = None) -> Mean:
    candidates = (kind(layout, horizon) for kind in OUTCOMES)
    return next(kind for kind in candidates if kind.applies())
