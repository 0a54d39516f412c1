"""Chernozhukov and Hansen's IV quantile regression: P(y ≤ xβ + dα | x, z) = q."""
