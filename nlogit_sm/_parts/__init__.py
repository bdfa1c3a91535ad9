"""The three parts of a model: its utility, its errors and its mixing distribution."""
