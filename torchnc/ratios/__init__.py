"""Odds, rate and hazard ratios given the confounders: stage 2 with a log link."""
