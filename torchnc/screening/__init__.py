"""Choosing negative controls from candidates, by how far they agree on one unmeasured confounder."""
