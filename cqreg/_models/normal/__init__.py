"""Models with normal errors of constant scale: `tobit` and `heckman`.

Tobit has y* = x'β + σε, seen within its limits. An endogenous d adds the first stage d = z'π + v,
and v among the regressors. Heckman's outcome y = x'β + σε is seen where z'γ + u > 0, with
corr(ε, u) = ρ, so that among the selected

    E[y | x, z] = x'β + λ φ(z'γ) / Φ(z'γ),    λ = ρσ.

Both are fitted in two steps or by Newton's method on the likelihood, in whitened coordinates.
`assumptions` tests normality and the constant scale by conditional moments.

Regressors are (k, n), and the outcome and weights (n,). The p estimates are β and then the
ancillary parameters: σ for Tobit, and (γ, σ, ρ, λ) for Heckman. Their influence functions are
(p, n), over all observations, selected or not.

References
----------
Tobin (1958), Econometrica 26(1). Heckman (1979), Econometrica 47(1).
Smith and Blundell (1986), Econometrica 54(3). Newey (1987), Journal of Econometrics 36(3).
"""
