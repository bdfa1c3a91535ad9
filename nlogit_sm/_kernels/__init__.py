"""Likelihoods and probabilities on plain arrays. Nothing here knows pandas or statsmodels."""
