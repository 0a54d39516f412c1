"""What every first stage provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy.special import ndtri

from cqreg._errors import CQRegError
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions, blocks
from cqreg._support.memory import require_memory
from cqreg.first_stage._ranks import Ranks

# A matrix with one column a row of the sample, computed a run of rows at a time.
ByRows: TypeAlias = Callable[[slice], Array]


@dataclass(frozen=True)
class FirstStageData:
    """One endogenous variable and its regressors, of which the first is the intercept.

    `regressors` is (p, n), and `endogenous` (n,).
    """

    regressors: Array
    whitened: Whitened
    endogenous: Array


class ControlFit(ABC):
    """An estimated first stage."""

    @abstractmethod
    def control(self, regressors: Array, endogenous: Array) -> Array:
        """vhat for any rows; NaN for a row that the method drops."""

    @property
    def scale(self) -> float:
        """The rank is Φ(vhat / scale)."""
        return 1.0

    def at_levels(self, codes: Positions) -> ControlFit:
        """This fit for rows at these levels of the absorbed factors."""
        return self

    @property
    def remark(self) -> str | None:
        """Something that the summary should say."""
        return None

    def compiled(self, data: FirstStageData) -> Ranks | None:
        """This fit as a kernel can repeat it, if one can."""
        return None

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        """Each row's part, through this fit, in the error of Σ_i loadings[:, i] vhat[i]."""
        raise CQRegError(
            "This first stage has no influence function, so cov_type='analytic' is not available "
            "with it. Use cov_type='weighted_bootstrap'."
        )


class FirstStage(ABC):
    """The options of a first stage. Subclasses are frozen dataclasses."""

    _key: ClassVar[str]

    @property
    @abstractmethod
    def _label(self) -> str: ...

    @abstractmethod
    def _fit(self, data: FirstStageData, weights: Array, start: Any = None) -> ControlFit:
        """`start` is this method's fit to the same data under other weights."""

    @property
    def _is_residual(self) -> bool:
        """Whether its vhat is itself the residual from a mean."""
        return False

    @property
    def _residual(self) -> FirstStage | None:
        """What gives `vresid`, if not plain least squares: its mean must be as flexible."""
        return None

    def _as_stata(self) -> FirstStage:
        """This first stage with Stata's choice for each option that was left at its default."""
        return self


def require_grid(option: str, points: int, fits: int, data: FirstStageData) -> None:
    """Refuse a grid that cannot be held. A fit's objects take the room of about 100 numbers."""
    numbers = 8 * points + fits * (100 + len(data.regressors) ** 2)
    require_memory(numbers, f"A first stage with {option}={points:,}", "50 to 200 is usual.")


def control_bound(weights: Array) -> float:
    """The normal quantile at 1 - 1/(2n), beyond which a rank is not estimated."""
    return float(-ndtri(0.5 / weighted.count(weights)))


def tail_reach(m: int) -> int:
    """The tails continue the line through the outermost of m nodes and the one this far in."""
    return max(1, m // 10)


def interpolation_weights(nodes: Array, values: Array) -> tuple[Array, Array, Array]:
    """The two nodes that each value is interpolated from, and the weight of the second."""
    m = len(nodes)
    high = np.searchsorted(nodes, values)
    low = np.where(high == m, m - 1 - tail_reach(m), np.maximum(high - 1, 0))
    high = np.where(high == 0, tail_reach(m), np.minimum(high, m - 1))
    return low, high, (values - nodes[low]) / (nodes[high] - nodes[low])


def spread_over_nodes(m: int, low: Array, high: Array, share: Array) -> Array:
    """Interpolation weights as a matrix, with the nodes on its first axis."""
    matrix, rows = np.zeros((m, len(share))), np.arange(len(share))
    matrix[low, rows], matrix[high, rows] = 1 - share, share
    return matrix


def index_influence(
    rows: Array, jacobians: Array, gains: ByRows, scores: ByRows, loadings: ByRows
) -> ByRows:
    """The influence of a first stage that consists of m linear indices in the regressors `rows`.

    Index j solves Σ_i scores[j, i] rows[:, i] = 0, with the Jacobian `-jacobians[j]`.
    `gains[j, i]` is the derivative of row i's vhat in its index j.
    """
    (m, k, _), n = jacobians.shape, rows.shape[1]
    width = len(loadings(slice(0, 1)))
    total = np.zeros((width, k, m))

    def crossed(first: Array, second: Array) -> Array:
        return np.reshape(first[:, None] * second, (-1, first.shape[1]))

    # The regressors are multiplied out with the smaller of the other two factors.
    for block in blocks(n, min(width, m) * k + m):
        left, own, right = loadings(block), rows[:, block], gains(block)
        pair = (crossed(left, own), right) if width < m else (left, crossed(own, right))
        total += (pair[0] @ pair[1].T).reshape(total.shape)
    inverses = np.linalg.pinv(jacobians, rcond=1e-12, hermitian=True)
    effects = np.ascontiguousarray((total.transpose(2, 0, 1) @ inverses).transpose(1, 2, 0))

    def influence(block: slice) -> Array:
        if width >= m:
            return np.asarray(effects.reshape(width, -1) @ crossed(rows[:, block], scores(block)))
        by_term = (effects.reshape(-1, m) @ scores(block)).reshape(width, k, -1)
        return np.asarray(np.einsum("wki,ki->wi", by_term, rows[:, block]))

    return influence
