"""Quantile regression with censoring and a control variable: `quantreg`, `cqiv` and `scfcq`.

The latent outcome y* is seen as y = max(y*, c), or held between two limits. The endogenous d has
the first stage d = Q_d(v | w, z), for exogenous regressors w, instruments z and a uniform rank v.
Given the control variable v, d is as good as exogenous:

    Q_y(q | d, w, v) = max(x'β(q), c),    x = (w, d, terms in v).

Ordinary quantile regression is consistent on any observations for which x'β(q) > c. The estimators
differ in how they find those: `three_step` by a binary model and then by earlier fits, `sequential`
by the fit at the neighbouring quantile, and `powell` by minimising the censored check loss.
`quantreg` has no limit, and `absorbed` adds fixed effects.

Regressors are (k, n), with the control terms last; the outcome, weights and limits (n,); control
variables (m, n); and estimates (Q, k).

References
----------
Chernozhukov, Fernández-Val and Kowalski (2015), Journal of Econometrics 186(1): Algorithm 1 is the
estimator, Algorithm 2 its bootstrap and Theorem 1 its variance.
Powell (1986), Journal of Econometrics 32(1).
Wang, "Distributional effects in censored quantile regressions with endogeneity and
heteroskedasticity", section 6.1.
"""
