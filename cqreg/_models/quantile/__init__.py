"""Quantile regression, CQIV and SCFCQ."""
