"""The models. Each only builds equations: the terms of the two stages."""

from torchnc.features.linear import INTERCEPT
from torchnc.models.base import Model
from torchnc.models.registry import register

__all__ = ["INTERCEPT", "Model", "register"]
