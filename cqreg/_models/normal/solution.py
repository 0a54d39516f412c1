"""What the Tobit and Heckman models share."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cqreg._design.design import Design
from cqreg._errors import OK, ConvergenceWarning
from cqreg._fit.extras import Likelihood
from cqreg._fit.options import Inference
from cqreg._fit.solution import Note, Solution
from cqreg._inference.sandwich import outer_sum
from cqreg._models.normal.likelihood import LikelihoodEstimate
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import listing


def likelihood_solution(
    title: str,
    design: Design,
    names: tuple[str, ...],
    n_ancillary: int,
    estimate: LikelihoodEstimate,
    replicate: Callable[[Array], Array],
    inference: Inference,
    notes: Sequence[Note] = (),
    controls: Sequence[int] = (),
    *,
    convention: str,
) -> Solution:
    def covariance(clusters: Positions | None) -> Array:
        if clusters is None and inference.cov_type == "analytic":
            return estimate.covariance
        n = design.whole.nobs
        factor = n / (n - 1) if clusters is None and convention == "stata" else 1.0
        return factor * outer_sum(estimate.influence, n, clusters)

    notes = list(notes)
    if estimate.drift is not None:
        moving = np.abs(estimate.drift) / (np.abs(estimate.values) + 1e-300)
        drifting = listing(dict.fromkeys(np.array(names)[moving > 0.1 * moving.max()]))
        text = (
            f"The search did not converge: {drifting} kept moving, so the likelihood may have no "
            "maximum. This happens where a regressor predicts censoring or selection perfectly, "
            "or rho tends to 1 or -1. Take that regressor out, or try another method."
        )
        notes.append(Note(text, ConvergenceWarning))
    if (
        design.specification.weights
        and inference.cov_type == "analytic"
        and inference.cluster is None
    ):
        text = (
            "These errors treat the weights as relative frequencies. "
            "For sampling weights, use cov_type='robust'."
        )
        notes.append(Note(text))
    return Solution(
        title,
        names,
        estimate.values[None],
        [{"status": OK if estimate.drift is None else "not converged"}],
        lambda: replicate,
        covariance,
        n_ancillary=n_ancillary,
        notes=notes,
        control_terms=controls,
        extras=[Likelihood(estimate.llf, estimate.n_parameters)],
    )
