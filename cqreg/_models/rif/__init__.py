"""Unconditional quantile regression: `rifreg`.

With Q the outcome's τ-quantile and f its density there, the recentred influence function is

    RIF(y) = Q + (τ - 1{y ≤ Q}) / f.

Its mean is Q, so its least-squares regression on x estimates how Q responds to a small shift in the
regressors' distribution. `estimator` fits that regression, and decomposes the gap between two
groups' quantiles with it.

The regressors are (k, n), and the estimates have k coefficients at each quantile.

References
----------
Firpo, Fortin and Lemieux (2009), Econometrica 77(3).
"""
