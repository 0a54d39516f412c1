"""What the Tobit and Heckman estimators share."""

from dataclasses import dataclass

import numpy as np

from cqreg._design.design import Design
from cqreg._errors import DataError
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array


@dataclass(frozen=True)
class LikelihoodEstimate:
    """`covariance` trusts the model; `influence` has each row's part in the error, for sandwiches.

    `drift` is None at a maximum, and otherwise the direction in which `values` were still
    moving. `internal` is the search's own parameter vector, a start for replications.
    """

    values: Array
    covariance: Array
    influence: Array
    llf: float
    n_parameters: int
    drift: Array | None
    internal: Array


def invert(information: Array) -> Array:
    """The inverse, with a huge variance along any direction in which the likelihood is flat."""
    curvatures, axes = np.linalg.eigh(information)
    inverse: Array = (axes / np.maximum(curvatures, 1e-16 * curvatures.max())) @ axes.T
    return inverse


def standardised_outcome(design: Design) -> tuple[Whitened, Array, Array, float]:
    """Whitened regressors, the least-squares fit on them, its residuals in a unit, and the unit."""
    regressors = Whitened(design.regressors.matrix, design.regressors.upper)
    shift = regressors.least_squares(design.outcome, design.weights)
    rest = design.outcome - shift @ regressors.rows
    unit = float(np.sqrt(weighted.mean(rest**2, design.weights)))
    if unit <= 1e-12 * np.abs(design.outcome).max():
        raise DataError(
            f"The regressors fit {design.outcome_name!r} exactly, so its errors have no "
            "distribution to estimate. Look for a regressor that is computed from the outcome."
        )
    return regressors, shift, rest / unit, unit
