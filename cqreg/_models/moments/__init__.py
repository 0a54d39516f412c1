"""Quantile regression by the method of moments, for short panels."""
