"""The models, each of which owns its terms, its tuning and its allowance for bias; and kinds of outcome."""

from torchnc.models.base import INTERCEPT, Model
from torchnc.models.pilot import Pilot, Proxy
from torchnc.models.registry import register

__all__ = ["INTERCEPT", "Model", "Pilot", "Proxy", "register"]
