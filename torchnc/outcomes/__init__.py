"""Kinds of outcome. Each owns its target, its scales and its words."""
