"""Elasticities and marginal effects."""
