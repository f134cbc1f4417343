"""Dose-response curves under unmeasured confounding, by kernel negative-control estimators."""

__version__ = "0.1.0"
