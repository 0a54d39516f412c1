"""Quantile regression by the method of moments, for short panels: `mmqreg`.

In the location-scale model

    y = a + x'β + (d + x'γ) U,    E U = 0,  E|U| = 1,

a and d are absorbed effects, and the slopes at quantile τ are β + γ Q(τ), for the quantile function
Q of U. `estimator` takes β from least squares, γ from least squares of the absolute residuals, and
Q(τ) from the standardised ones. No quantile regression is fitted.

The regressors are (k, n), and β and γ are (k,).

References
----------
Machado and Santos Silva (2019), Journal of Econometrics 213(1).
"""
