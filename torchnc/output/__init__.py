"""Plots, the report, and the saved format."""
