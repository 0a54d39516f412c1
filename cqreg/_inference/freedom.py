"""The degrees of freedom of t and Hotelling distributions, for errors that rest on few clusters.

Let a be a coefficient's row of (X'WX)⁻¹X'W, and L_g the share of Σa² that lies in cluster g. The
coefficient has 1/ΣL_g² effective clusters: G where G clusters inform it equally, and near 1 where
one decides it. This is Satterthwaite's approximation for a sum of squared cluster totals. A
combination of coefficients has an a of its own, so the count does not depend on how a factor is
coded.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cqreg._support.arrays import Array, blocks


def effective_number(parts: Array) -> Array:
    """1/Σ(share²) over the first axis; NaN where all parts are zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        number: Array = 1 / ((parts / parts.sum(axis=0)) ** 2).sum(axis=0)
    return number


@dataclass(frozen=True)
class Freedom:
    """`most` degrees of freedom or, with `parts`, each value's effective clusters less one.

    `parts` has an array for each way of clustering: (quantile, cluster, p, p), the clusters' sums
    of aa' for the p coefficients. One quantile may stand for all. `loadings` are the derivatives
    of the values with respect to those coefficients, (quantiles × p, quantile, name).
    """

    most: float
    parts: tuple[Array, ...] = ()
    loadings: Array | None = None

    def take(self, terms: list[int], at: list[int]) -> Freedom:
        if self.loadings is None:
            return self
        return replace(self, loadings=self.loadings[:, at][:, :, terms])

    def through(self, jacobian: Array, n_quantiles: int = 1) -> Freedom:
        """For functions of the values, from their derivatives with respect to the flat values."""
        if self.loadings is None:
            return self
        flat = self.loadings.reshape(len(self.loadings), -1) @ np.nan_to_num(jacobian).T
        return replace(self, loadings=flat.reshape(len(flat), n_quantiles, -1))

    def degrees(self, shape: tuple[int, ...]) -> Array:
        """Those of each value."""
        degrees = np.full(np.prod(shape), self.most)
        for part in self.parts:
            loadings = self._by_quantile(part)
            for block in blocks(len(degrees), part[0, :, 0].size):
                variances = np.zeros((part.shape[1], len(degrees[block])))
                for k, own in enumerate(loadings[:, :, block]):
                    used = own.any(axis=0)
                    products = part[k % len(part)] @ own[:, used]
                    variances[:, used] += np.einsum("gim,im->gm", products, own[:, used])
                degrees[block] = np.fmin(degrees[block], effective_number(variances) - 1)
        return np.asarray(np.maximum(degrees, 1.0).reshape(shape))

    def jointly(self, rank: int) -> float:
        """Those of the Wishart matrix with the same total variance as the values' covariance.

        This is the approximation of Tipton and Pustejovsky (2015). Hotelling's distribution needs
        at least as many as the `rank`.
        """
        degrees = self.most
        for part in self.parts:
            own = np.array(0.0)
            for k, each in enumerate(self._by_quantile(part)):
                own = own + each.T @ part[k % len(part)] @ each
            sizes = np.sqrt(np.diag(own.sum(axis=0))) + 1e-150
            own = own / np.outer(sizes, sizes)
            shares = np.linalg.pinv(own.sum(axis=0), 1e-12, hermitian=True) @ own
            spread = np.einsum("gij,gji", shares, shares) + (np.einsum("gii->g", shares) ** 2).sum()
            degrees = min(degrees, rank * (rank + 1) / max(spread, 1e-300) - 1)
        return float(max(degrees, rank))

    def _by_quantile(self, part: Array) -> Array:
        """The loadings as (quantile, p, flat values)."""
        assert self.loadings is not None
        return self.loadings.reshape(-1, part.shape[-1], self.loadings[0].size)
