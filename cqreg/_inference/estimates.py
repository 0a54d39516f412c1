"""Estimates with their uncertainty: all that intervals, tests, tables and plots need.

Errors that rest on few clusters get t and Hotelling distributions, whose degrees of freedom are a
`Freedom`. Let a be a coefficient's row of (X'WX)⁻¹X'W, and L_g the share of Σa² that lies in
cluster g. The coefficient has 1/ΣL_g² effective clusters: G where G clusters inform it equally, and
near 1 where one decides it. This is Satterthwaite's approximation for a sum of squared cluster
totals. A combination of coefficients has an a of its own, so the count does not depend on how a
factor is coded.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from cqreg._errors import CQRegError
from cqreg._solvers.estimable import depends_on
from cqreg._support import checks
from cqreg._support.arrays import Array, Mask, blocks

INTERVALS = ("normal", "percentile", "symmetric", "uniform")
_NORMAL_DRAWS = 4000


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


class _Caveat(NamedTuple):
    text: str
    category: str
    q: float | None = None


class Caveat(_Caveat):
    """A warning that a fit gave: its text, the name of its class, and its quantile if any."""

    # Caveats of one kind are shown as one message. Those that earlier releases saved have none.
    _kind = ""

    @classmethod
    def _of_kind(cls, text: str, category: str, q: float | None, _kind: str) -> Caveat:
        caveat = cls(text, category, q)
        caveat._kind = _kind
        return caveat


@dataclass(frozen=True)
class Estimates:
    """`values` is (Q, k): Q quantiles by k `names`, with Q = 1 where `quantiles` is None.

    `many` says that a sequence of quantiles was asked for. The uncertainty is bootstrap `draws`
    (B, Q, k), or the (Qk, Qk) `analytic` covariance of the flattened values, or absent.
    NaN marks what is not identified, and draws that failed. The `caveats` pass to whatever is
    computed from the estimates.

    `high_leverage` has, for each quantile, the (r, k) directions that one row or cluster
    determines, each as long as its uncertainty may be. The draws and the covariance leave that
    uncertainty out.

    With `freedom`, intervals and tests use t distributions in place of the normal one. The
    jackknife's covariance counts as `analytic`.
    """

    names: tuple[str, ...]
    values: Array
    quantiles: tuple[float, ...] | None = None
    many: bool = False
    draws: Array | None = None
    analytic: Array | None = None
    seed: int = 0
    caveats: tuple[Caveat, ...] = ()
    high_leverage: tuple[Array, ...] = ()
    freedom: Freedom | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        """Released pickles hold `high_leverage` under its earlier name."""
        vars(self).update({"high_leverage" if k == "lone" else k: v for k, v in state.items()})

    @property
    def has_uncertainty(self) -> bool:
        return self.draws is not None or self.analytic is not None

    def require_uncertainty(self, purpose: str) -> None:
        if not self.has_uncertainty:
            raise CQRegError(
                f"{purpose} needs standard errors, and this fit has cov_type='none'. "
                "Fit again with cov_type='analytic' or a bootstrap."
            )

    def take(
        self, terms: Sequence[int] | None = None, at: Sequence[int] | None = None
    ) -> Estimates:
        """The names at the positions `terms`, and the quantiles at the positions `at`."""
        terms = range(len(self.names)) if terms is None else terms
        at = range(len(self.values)) if at is None else at
        flat = np.arange(self.values.size).reshape(self.values.shape)[np.ix_(at, terms)].ravel()
        quantiles = self.quantiles and tuple(self.quantiles[k] for k in at)
        gone = set(self.quantiles or ()).difference(quantiles or ())
        return replace(
            self,
            names=tuple(self.names[k] for k in terms),
            values=self.values[np.ix_(at, terms)],
            quantiles=quantiles,
            caveats=tuple(caveat for caveat in self.caveats if caveat.q not in gone),
            high_leverage=self.high_leverage
            and tuple(self.high_leverage[k][:, list(terms)] for k in at),
            draws=None if self.draws is None else self.draws[:, list(at)][:, :, list(terms)],
            analytic=None if self.analytic is None else self.analytic[np.ix_(flat, flat)],
            freedom=self.freedom and self.freedom.take(list(terms), list(at)),
        )

    def combine(self, matrix: Array, names: Sequence[str]) -> Estimates:
        """The (1, r) combinations of the values by an (r, Qk) `matrix`. They ignore unused NaNs."""
        used = matrix.any(axis=0)
        weights, draws, analytic = matrix[:, used], self.draws, self.analytic
        if draws is not None:
            draws = (draws.reshape(len(draws), -1)[:, used] @ weights.T)[:, None]
        if analytic is not None:
            analytic = weights @ analytic[np.ix_(used, used)] @ weights.T
        values = (weights @ self.values.ravel()[used])[None]
        freedom = self.freedom and self.freedom.through(matrix)
        return Estimates(
            tuple(names), values, None, False, draws, analytic, self.seed, self.caveats, (), freedom
        )

    def less_first(self) -> Estimates:
        """The second of two quantiles less the first. A NaN spoils only its own term."""
        gaps, size = np.isnan(self.values), len(self.names)
        unknown, unmeasured = gaps[:1] | gaps[1:], np.isnan(np.diff(self.errors, axis=0))
        draws = None if self.draws is None else np.diff(self.draws, axis=1)
        filled = replace(
            self,
            values=np.nan_to_num(self.values),
            draws=None,
            analytic=None if self.analytic is None else np.nan_to_num(self.analytic),
        )
        found = filled.combine(np.hstack([-np.eye(size), np.eye(size)]), self.names)
        return replace(found, draws=draws).withholding(unknown, unmeasured)

    def withholding(self, unknown: Mask, unmeasured: Mask) -> Estimates:
        """With NaN for the `unknown` values, and for the uncertainty of the `unmeasured` too."""
        blank, draws, analytic = unknown | unmeasured, self.draws, self.analytic
        if not blank.any():
            return replace(self, high_leverage=())
        if draws is not None:
            draws = np.where(blank, np.nan, draws)
        if analytic is not None:
            analytic = np.where(blank.reshape(-1, 1) | blank.ravel(), np.nan, analytic)
        values = np.where(unknown, np.nan, self.values)
        return replace(self, values=values, draws=draws, analytic=analytic, high_leverage=())

    def estimable(self, nulls: Sequence[Array]) -> Estimates:
        """Withhold values that vary along `nulls`, and errors of those with high leverage."""
        width = len(self.names)
        unknown = np.array([null[:, :width].any(axis=0) for null in nulls])
        unmeasured = (
            np.array([each.any(axis=0) for each in self.high_leverage])
            if self.high_leverage
            else unknown
        )
        return self.withholding(unknown, unmeasured)

    def contrasts(self, matrix: Array, names: Sequence[str], null: Array) -> Estimates:
        """Combinations at one quantile, withheld as in `estimable`. `matrix` is (r, k)."""
        gaps, draws, analytic = np.isnan(self.values), self.draws, self.analytic
        solution = replace(
            self,
            values=np.where(gaps, 0.0, self.values),
            draws=None if draws is None else np.where(gaps, 0.0, draws),
            analytic=None if analytic is None else np.where(gaps | gaps.T, 0.0, analytic),
        )
        unknown = depends_on(null[:, : len(self.names)], matrix.T)
        unmeasured = depends_on(self.high_leverage[0], matrix.T) if self.high_leverage else unknown
        return solution.combine(matrix, names).withholding(unknown[None], unmeasured[None])

    @cached_property
    def covariance(self) -> Array:
        if self.draws is not None:
            centred = standardised_deviations(self.draws.reshape(len(self.draws), -1))
            return centred.T @ centred
        return np.full((self.values.size,) * 2, np.nan) if self.analytic is None else self.analytic

    @cached_property
    def errors(self) -> Array:
        if self.draws is not None:
            variances = (standardised_deviations(self.draws) ** 2).sum(axis=0)
        else:
            variances = np.diag(self.covariance).reshape(self.values.shape)
        errors: Array = np.sqrt(np.maximum(variances, 0.0))
        return errors

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios: Array = np.where(self.errors > 0, self.values / self.errors, np.nan)
        return ratios

    @cached_property
    def degrees(self) -> Array | None:
        """Each value's degrees of freedom; None where inference is normal."""
        if self.freedom is None:
            return None
        return np.where(np.isnan(self.errors), np.nan, self.freedom.degrees(self.values.shape))

    @property
    def pvalues(self) -> Array:
        tails, degrees = -np.abs(self.statistics), self.degrees
        values: Array = 2 * (ndtr(tails) if degrees is None else stdtr(degrees, tails))
        return values

    @cached_property
    def deviations(self) -> Array:
        """Draws of the estimation error.

        For an analytic covariance they are normal, which is how Gaussian multiplier draws of
        the influence functions are distributed.
        """
        if self.draws is not None:
            return self.draws - self.values
        root = square_root(self.covariance)[0]
        normal = np.random.default_rng(self.seed).standard_normal((_NORMAL_DRAWS, len(root)))
        simulated: Array = (normal @ root.T).reshape(-1, *self.values.shape) + 0 * self.errors
        return simulated

    def interval(self, alpha: float, method: str) -> tuple[Array, Array]:
        alpha = checks.share("alpha", alpha)
        checks.choice("method", method, INTERVALS)
        if method == "normal" or not self.has_uncertainty:
            reach = critical_value(alpha, self.degrees) * self.errors
        elif method == "uniform":
            largest = np.fmax.reduce(np.abs(studentised(self.deviations, self.errors)), axis=1)
            critical = np.maximum(_quantile(largest, 1 - alpha), -ndtri(alpha / 2))
            if self.degrees is not None:
                critical = critical_value(2 * ndtr(-critical), self.degrees)
            reach = critical * self.errors
        elif self.draws is None:
            raise CQRegError(
                f"method={method!r} needs bootstrap draws, and this fit has "
                f"{'analytic errors' if self.freedom is None else 'none'}. "
                "Use method='normal', or fit again with cov_type='weighted_bootstrap'."
            )
        elif method == "symmetric":
            reach = _quantile(np.abs(self._widened(self.draws, alpha) - self.values), 1 - alpha)
        else:
            draws = self._widened(self.draws, alpha)
            return _quantile(draws, alpha / 2), _quantile(draws, 1 - alpha / 2)
        return self.values - reach, self.values + reach

    def _widened(self, draws: Array, alpha: float) -> Array:
        """The draws, as much further from the estimate as t is beyond the normal distribution."""
        if self.degrees is None:
            return draws
        ratio = critical_value(alpha, self.degrees) / critical_value(alpha, None)
        widened: Array = self.values + ratio * (draws - self.values)
        return widened


def critical_value(alpha: float | Array, degrees: Array | None) -> Array:
    """The two-sided one of the t distribution, or without `degrees` of the normal."""
    return np.asarray(-ndtri(alpha / 2) if degrees is None else -stdtrit(degrees, alpha / 2))


def standardised_deviations(draws: Array) -> Array:
    """Deviations from the mean whose squares sum to the variance. Failed draws are left out."""
    good = ~np.isnan(draws)
    count = np.where(good.sum(axis=0) > 1, good.sum(axis=0), np.nan)
    centred = np.where(good, draws - np.nansum(draws, axis=0) / count, 0.0)
    # What is left of identical draws is rounding error, not a standard error.
    centred[np.abs(centred) <= 1e-12 * np.abs(draws)] = 0.0
    deviations: Array = centred / np.sqrt(count - 1)
    return deviations


def studentised(values: Array, errors: Array) -> Array:
    return values / np.where(errors > 0, errors, np.nan)


def square_root(covariance: Array) -> tuple[Array, Array]:
    """R with R R' equal to the covariance, and its inverse where it has one. NaN counts as 0.

    R is the scaled symmetric root of the correlations, so it follows a change of units.
    """
    errors = np.sqrt(np.maximum(np.nan_to_num(np.diag(covariance)), 0.0))
    units = np.where(errors > 0, errors, np.inf)
    values, axes = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(units, units))
    roots = np.sqrt(np.where(values > 1e-13 * values.max(), values, 0.0))
    inverse = (axes / np.where(roots > 0, roots, np.inf)) @ axes.T / units
    return errors[:, None] * ((axes * roots) @ axes.T), inverse


def _quantile(draws: Array, level: float) -> Array:
    empty = np.isnan(draws).all(axis=0)
    return np.where(empty, np.nan, np.nanquantile(np.where(empty, 0.0, draws), level, axis=0))
