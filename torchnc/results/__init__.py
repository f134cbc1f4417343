"""Curves, their scales and their plots. Nothing here holds a row."""
