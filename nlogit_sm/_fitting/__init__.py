"""A model made from its parts, with its likelihood, its predictions and its estimator."""
