"""Unconditional quantile regression, by the recentred influence function."""
