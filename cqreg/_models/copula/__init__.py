"""Quantile regression under sample selection: `qregsel`.

The outcome y = x'β(U) has a uniform rank U, and is seen with the probability p(z) of a probit. A
copula C with the parameter ρ joins U to the probit's error. Among the selected rows,

    P(y ≤ x'β(q) | x, z, selected) = G(q, p; ρ) = C(q, p; ρ) / p.

`copulas` computes G. `estimator` finds ρ from that restriction, and then β(q) by a quantile
regression in which each row has the level G. `inference` has the influence functions, and a test
of ρ that stays valid when the data hardly determine it.

In this folder m is the number of selected rows. The probit covers all n rows; the outcome's
regressors are (k, m), and the levels G are (Q, m).

References
----------
Arellano and Bonhomme (2017), Econometrica 85(1).
"""
