"""Kernels, their lengthscales, the lazy operator, and Nyström and random features."""
