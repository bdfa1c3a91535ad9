"""The statsmodels face of each family."""
