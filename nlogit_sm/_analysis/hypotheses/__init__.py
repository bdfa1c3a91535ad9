"""Tests, and the intervals that invert them."""
