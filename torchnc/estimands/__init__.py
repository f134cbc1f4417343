"""Estimands: whose rows an effect averages over, what dose each gets, and how well the data support that."""

from torchnc.estimands.base import Estimand
from torchnc.estimands.policies import Policies
from torchnc.estimands.set_doses import SetDoses

__all__ = ["Estimand", "Policies", "SetDoses"]
