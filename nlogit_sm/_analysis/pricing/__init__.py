"""Bertrand pricing: markups, marginal costs and mergers."""
