"""The two stages, the choice of their rank, and the fitted equations as data."""
