"""Simulated designs with a known truth."""

from torchnc.simulate.births import registry
from torchnc.simulate.checks import additive, binary, clustered, instrumented, weak
from torchnc.simulate.design import Simulation
from torchnc.simulate.field import TREATED_AT, att, cate, cosine, demand
from torchnc.simulate.generator import random_design
from torchnc.simulate.health import clinic, drinking
from torchnc.simulate.nonlinear import bend, bowl, costs, skewed, threshold, visits
from torchnc.simulate.outcomes import follow_up, pci2s, rare, rates, siblings, tabulated
from torchnc.simulate.singh import high_dimensional, paper

__all__ = [
    "TREATED_AT",
    "Simulation",
    "additive",
    "att",
    "bend",
    "binary",
    "bowl",
    "cate",
    "clinic",
    "clustered",
    "cosine",
    "costs",
    "demand",
    "drinking",
    "follow_up",
    "high_dimensional",
    "instrumented",
    "paper",
    "pci2s",
    "random_design",
    "rare",
    "rates",
    "registry",
    "siblings",
    "skewed",
    "tabulated",
    "threshold",
    "visits",
    "weak",
]
