"""Simulated designs with a known truth."""

from torchnc.simulate.births import registry
from torchnc.simulate.checks import additive, binary, instrumented
from torchnc.simulate.design import Simulation
from torchnc.simulate.field import TREATED_AT, att, cate, cosine, demand
from torchnc.simulate.singh import high_dimensional, paper
from torchnc.simulate.skewed import clinic, drinking

__all__ = [
    "TREATED_AT",
    "Simulation",
    "additive",
    "att",
    "binary",
    "cate",
    "clinic",
    "cosine",
    "demand",
    "drinking",
    "high_dimensional",
    "instrumented",
    "paper",
    "registry",
]
