"""Scales, curves and products of columns, and the one selector that gives them room."""
