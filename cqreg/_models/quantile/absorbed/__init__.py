"""Quantile regression and CQIV with an effect for each level of some factors."""
