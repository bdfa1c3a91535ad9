"""Shortcuts to each model's ``from_formula``, in ``nlogit_sm.formula.api``."""
