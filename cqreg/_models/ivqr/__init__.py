"""Instrumental variable quantile regression: `ivqr`.

With exogenous regressors x, endogenous columns d and instruments z, the coefficients θ = (β, α)
satisfy P(y ≤ x'β + d'α | x, z) = q. There is no model of d, which may be binary. The estimating
equations are

    Σ_i w_i A_i (q - 1{y_i < x_i'β + d_i'α}) = 0,

where A holds x and the projection of d on (x, z). `inverse` solves them by a search over one α,
and `smoothed` for any number, with a ramp in place of the indicator. Under censoring they hold
only on the observations that `estimator` selects. `inference` inverts a test, which stays valid
with weak instruments.

With k regressors in all, x is (k - m, n) and d (m, n); the outcome and weights are (n,). Inside
this folder estimates are ordered (β, α), and `Arrangement` restores the formula's order.

References
----------
Chernozhukov and Hansen (2005), Econometrica 73(1); (2008), Journal of Econometrics 142(1).
Kaplan and Sun (2017), Econometric Theory 33(1).
"""
