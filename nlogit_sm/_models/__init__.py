"""The statsmodels classes, each a preset of parts."""
