"""Simulated designs with a known truth."""

from torchnc.simulate.births import registry
from torchnc.simulate.checks import additive, binary, clustered, instrumented, weak
from torchnc.simulate.design import Simulation
from torchnc.simulate.field import TREATED_AT, att, cate, cosine, demand
from torchnc.simulate.generator import random_design
from torchnc.simulate.health import clinic, drinking
from torchnc.simulate.many_controls import controls
from torchnc.simulate.nonlinear import bend, bowl, costs, skewed, threshold, visits
from torchnc.simulate.outcomes import follow_up, pci2s, rare, rates, siblings, tabulated
from torchnc.simulate.register_generator import register_design
from torchnc.simulate.registers import assays, codes, crossed, seasons, slope
from torchnc.simulate.screening import bent_candidates, candidates, invalid_z, no_valid_pair
from torchnc.simulate.singh import high_dimensional, paper

__all__ = [
    "TREATED_AT",
    "Simulation",
    "additive",
    "assays",
    "att",
    "bend",
    "bent_candidates",
    "binary",
    "bowl",
    "candidates",
    "cate",
    "clinic",
    "clustered",
    "codes",
    "controls",
    "cosine",
    "costs",
    "crossed",
    "demand",
    "drinking",
    "follow_up",
    "high_dimensional",
    "instrumented",
    "invalid_z",
    "no_valid_pair",
    "paper",
    "pci2s",
    "random_design",
    "rare",
    "rates",
    "register_design",
    "registry",
    "seasons",
    "siblings",
    "skewed",
    "slope",
    "tabulated",
    "threshold",
    "visits",
    "weak",
]
