"""Penalised logistic, Poisson and Cox regression on explicit terms. It knows nothing of causal inference."""
