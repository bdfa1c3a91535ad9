"""The base of every model class, and what several families share."""
