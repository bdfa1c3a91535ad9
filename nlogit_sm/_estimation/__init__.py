"""Maximisation, identification and covariance, for any likelihood."""
