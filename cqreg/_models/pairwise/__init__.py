"""The pairwise-difference estimators."""
