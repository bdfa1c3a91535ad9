"""Likelihoods, derivatives and Newton's method on arrays, without pandas or statsmodels."""
