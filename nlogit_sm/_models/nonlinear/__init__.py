"""A utility written in Python."""
