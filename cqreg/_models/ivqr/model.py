"""Chernozhukov and Hansen's IV quantile regression, with or without censoring."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from cqreg._effects.responses import Response, of_quantiles
from cqreg._errors import CQRegError, NotIdentifiedError
from cqreg._fit.options import Inference, Options, Quantiles
from cqreg._fit.solution import Solution
from cqreg._models.ivqr.equation import Arrangement
from cqreg._models.ivqr.estimator import Recipe
from cqreg._models.ivqr.results import IVQRResults
from cqreg._models.ivqr.solution import solve
from cqreg._models.shared.distributions import Distributional
from cqreg._support import checks
from cqreg._support.arrays import Positions
from cqreg._support.defaults import DefaultText, is_default
from cqreg._support.traits import Traits

_INVERSE = DefaultText("inverse")


class NoEstimateError(NotIdentifiedError):
    """No quantile has an estimate, but `robust_set` may still exclude some values."""

    robust_set: Callable[..., object] | None = None


class IVQR(Distributional[Options]):
    """IV quantile regression from arrays. See `ivqr` for the options."""

    _traits = Traits(quantiles=True, censoring=True, instruments=True)
    _options_class = Options
    _results = IVQRResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        left: Any = None,
        right: Any = None,
        extra_instruments: str | None = None,
        derived: Mapping[str, str] | None = None,
        first_stage_exog: str | None = None,
    ) -> IVQR:
        """Chernozhukov and Hansen's IV quantile regression, for any endogenous variable.

        That may be binary, or a factor. Each endogenous column needs an instrument, and terms
        such as ``d:x`` count among them.

        Parameters
        ----------
        left, right : number, str, array or None
            Censoring points, fixed or row by row. By default nothing is censored.
        extra_instruments : str, optional
            Further terms that act as instruments, beside those after ``~``. A term that is also an
            exogenous regressor counts once.
        first_stage_exog : str, optional
            The earlier name of `extra_instruments`.

        Notes
        -----
        The estimate solves P(y ≤ xβ + dα | x, z) = q for the instruments z. It needs no model of
        d, but assumes that a unit's rank in the outcome has the same distribution under every
        value of d. Under censoring the condition is imposed on the observations whose quantile
        clears the limits for any d, which is cqreg's own construction.

        References
        ----------
        Chernozhukov, V. and Hansen, C. (2005). An IV model of quantile treatment effects.
        Econometrica 73(1), 245-261.

        Chernozhukov, V. and Hansen, C. (2008). Instrumental variable quantile regression: a robust
        inference approach. Journal of Econometrics 142(1), 379-398.

        Kaplan, D. M. and Sun, Y. (2017). Smoothed estimating equations for instrumental variables
        quantile regression. Econometric Theory 33(1), 105-157.

        Examples
        --------
        >>> data = cqreg.datasets.load_401k()
        >>> model = cqreg.ivqr("nettfa ~ inc + age + fsize + marr + pira | p401k ~ e401k", data)
        >>> model.fit([0.25, 0.5]).params.loc["p401k"].round(3).to_dict()
        {0.25: 3.754, 0.5: 4.971}
        """
        if extra_instruments is not None and first_stage_exog is not None:
            raise CQRegError("first_stage_exog is the earlier name of extra_instruments. Keep one.")
        return cls._create(
            data,
            subset,
            missing,
            Options(),
            formula=formula,
            weights=weights,
            left=left,
            right=right,
            first_stage_exog=first_stage_exog if extra_instruments is None else extra_instruments,
            derived=derived,
            unsaid_limit="left" if left is None else None,
        )

    def fit(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        cov_type: str = "analytic",
        reps: int = 200,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
        method: str = _INVERSE,
        bandwidth: float | str = "auto",
        drop1: float = 0.10,
        drop2: float = 0.03,
    ) -> IVQRResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"inverse", "smoothed"}
            Inverse quantile regression takes one endogenous column. With several, the default is
            Kaplan and Sun's smoothed estimating equations.
        bandwidth : "auto" or float
            Of the smoothed equations, in the outcome's units. ``"auto"`` is Silverman's rule.
        drop1, drop2 : float
            With censoring, the shares of the rows nearest a limit that are left out of the first
            two selections, and of the last.

        Raises
        ------
        NotIdentifiedError
            If no quantile has an estimate. The error has the method ``robust_set(alpha=0.05)``.
        """
        quantiles = Quantiles.checked(q)
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds
        )
        recipe, moments = self._recipe(method, bandwidth, drop1, drop2), None

        def solved(model: IVQR, clusters: Positions | None) -> Solution:
            nonlocal moments
            arrangement = model._arrangement
            solution, moments = solve(model._design, arrangement, quantiles, recipe, clusters)
            return solution

        try:
            return self._fit(IVQRResults, inference, solved, len(quantiles))
        except NotIdentifiedError as error:
            own = NoEstimateError(*error.args)
            own.robust_set = moments.robust_set if moments else None
            raise own.with_traceback(error.__traceback__) from None

    @property
    def _ranks_follow_treatment(self) -> bool:
        return True

    def _on_grid(
        self, levels: Quantiles, inference: Inference, clusters: Positions | None
    ) -> Solution:
        recipe = self._recipe(_INVERSE, "auto", 0.10, 0.03)
        return solve(self._design, self._arrangement, levels, recipe, clusters)[0]

    def _recipe(self, method: str, bandwidth: object, drop1: object, drop2: object) -> Recipe:
        names = self._arrangement.instrumented
        smoothed = checks.choice("method", method, ("inverse", "smoothed")) == "smoothed"
        if len(names) > 1 and not smoothed and not is_default(method):
            raise CQRegError(
                f"method='inverse' takes one endogenous column, and this model has {len(names)}: "
                f"{checks.listing(names)}. Use method='smoothed'."
            )
        smoothed = smoothed or len(names) > 1
        width = checks.auto_or("bandwidth", bandwidth, checks.positive)
        if width != "auto" and not smoothed:
            raise CQRegError("bandwidth= belongs to the smoothed equations: add method='smoothed'.")
        return Recipe(
            smoothed,
            None if isinstance(width, str) else width,
            checks.share("drop1", drop1, zero_allowed=True),
            checks.share("drop2", drop2, zero_allowed=True),
        )

    @property
    def _responses(self) -> Mapping[str, Response]:
        return of_quantiles(self._setup.specification)

    def _check(self) -> None:
        self._arrangement  # noqa: B018

    @cached_property
    def _arrangement(self) -> Arrangement:
        return Arrangement.of(self._design)
