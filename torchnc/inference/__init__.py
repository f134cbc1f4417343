"""Each row's influence on an estimate, the debiased estimate, and rules for intervals and bands."""
