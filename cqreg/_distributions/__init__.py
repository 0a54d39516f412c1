"""Unconditional distributions: fitted, counterfactual, and the gap between two groups'."""
