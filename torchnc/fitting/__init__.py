"""The two stages, the workspace that fits them, the division of the rows, and the choice of rank."""
