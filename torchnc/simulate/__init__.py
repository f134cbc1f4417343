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
from torchnc.simulate.study_designs import (
    case_control,
    event_counts,
    hazards,
    late_entry,
    panel,
    rare_cases,
    rate_ratio,
    series,
    test_negative,
)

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
    "case_control",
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
    "event_counts",
    "follow_up",
    "hazards",
    "high_dimensional",
    "instrumented",
    "invalid_z",
    "late_entry",
    "no_valid_pair",
    "panel",
    "paper",
    "pci2s",
    "random_design",
    "rare",
    "rare_cases",
    "rate_ratio",
    "rates",
    "register_design",
    "registry",
    "seasons",
    "series",
    "siblings",
    "skewed",
    "slope",
    "tabulated",
    "test_negative",
    "threshold",
    "visits",
    "weak",
]
