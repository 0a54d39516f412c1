"""Quantile regression under sample selection, with a copula between rank and selection."""
