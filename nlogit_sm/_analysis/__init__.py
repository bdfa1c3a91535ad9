"""Tests, elasticities and counterfactuals, written once for every model."""
