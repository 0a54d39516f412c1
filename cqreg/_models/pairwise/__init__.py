"""Pairwise-difference estimators: `blundell_powell`, `ahn_powell` and `chen_khan`.

Each has an equation t = x'β + λ(v) + e, for an unknown function λ of an estimated control v. Two
observations with nearly the same v share λ(v), so β is least squares on their differences:

    β = [Σ_ij K(v_i - v_j) Δx Δx']⁻¹ Σ_ij K(v_i - v_j) Δx Δt.

Blundell and Powell take for t the outcome's local quantile, where it clears the censoring point,
and for v the first-stage residual. Ahn and Powell take the outcome of the selected observations,
and the probability of selection. Chen and Khan first divide t and x by the outcome's local
interquantile range, which allows a scale that depends on x.

Regressors are (k, n), without the intercept where differencing removes it; controls are (m, n);
t and the weights (n,). In the selection models n counts the selected observations, and the
propensity and the influence functions cover the whole sample.

References
----------
Blundell and Powell (2007), Journal of Econometrics 141(1), equation (2.15).
Ahn and Powell (1993), Journal of Econometrics 58(1-2).
Chen and Khan (2003), Econometric Theory 19(6).
"""
