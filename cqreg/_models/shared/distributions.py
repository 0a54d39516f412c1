"""`fit_distribution` and `decompose`, for the models that estimate every conditional quantile."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from cqreg._design.groups import Group, GroupSetup, two_groups
from cqreg._distributions.fitting import decomposition, fitted_distribution
from cqreg._distributions.process import Request, naming
from cqreg._distributions.results import Decomposition, Distribution, DistributionStatistics
from cqreg._distributions.statistics import DECILES
from cqreg._effects.predictor import Rows
from cqreg._errors import CQRegError
from cqreg._fit.options import Inference, Options, Quantiles
from cqreg._fit.solution import Solution
from cqreg._models.shared import docstrings
from cqreg._models.shared.base import Model, OptionsT
from cqreg._support import checks
from cqreg._support.arrays import Array, Positions
from cqreg._support.memory import require_memory
from cqreg._support.threads import serial_blas

_Self = TypeVar("_Self", bound="Distributional[Any]")


class Distributional(Model[OptionsT]):
    """A model whose conditional quantiles can be pooled. It defines `_on_grid`."""

    _other_results = (Decomposition, DistributionStatistics)

    @abstractmethod
    def _on_grid(
        self, levels: Quantiles, inference: Inference, clusters: Positions | None
    ) -> Solution:
        """The fit at these levels, with `fit`'s default options.

        Its replicator gives the identified levels' coefficients, or better their planes as in
        `pooling.as_planes`. Its notes on single levels are counted, not shown.
        """

    @property
    def _ranks_follow_treatment(self) -> bool:
        """Whether a row's rank depends on its regressors, as in a model without a control.

        Its quantiles then pool only where everyone has the same treatment, and a level without an
        estimate need not be at a limit.
        """
        return False

    def _observed_cells(self, solution: Solution, rows: Rows) -> Callable[[slice], Array] | None:
        """For a run of the rows, each cell's chance (levels, rows) of being seen, unless 1."""
        return None

    def _in_groups(self: _Self, groups: Sequence[Group]) -> Sequence[_Self]:
        """The same model in each group."""
        models = [self._on(GroupSetup.of(self._setup, group), self._options) for group in groups]
        for group, model in zip(groups, models, strict=True):
            with naming(group):
                model._check()
        return models

    def fit_distribution(
        self,
        q: float | Sequence[float] = DECILES,
        *,
        grid: int = 100,
        kind: str = "corner",
        cov_type: str = "weighted_bootstrap",
        reps: int = 200,
        cluster: Any = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> Distribution:
        """Estimate the outcome's unconditional distribution, and with it counterfactual ones.

        Notes
        -----
        The model is fitted at the levels (k - 1/2) / `grid`, and every row's fitted quantiles are
        pooled. One that has no estimate, as hardly any such row clears the limit, is put at the
        limit. That rule is cqreg's own.

        References
        ----------
        Chernozhukov, Fernández-Val and Melly (2013), "Inference on counterfactual
        distributions", Econometrica 81(6).

        Examples
        --------
        >>> data = cqreg.datasets.load_budget()
        >>> dist = cqreg.quantreg("food ~ logexp + nkids", data).fit_distribution(reps=20)
        >>> effect = dist.under(shift={"logexp": 0.1}) - dist
        >>> list(effect.params.index[-4:])
        ['q90', 'mean', 'q90-q10', 'gini']
        """
        inference = cov_type, reps, cluster, seed, n_jobs, progress
        model, request, clusters = self._prepared(q, grid, kind, inference)
        with serial_blas():
            return fitted_distribution(model, request, clusters)

    def decompose(
        self,
        by: Any,
        base: Any = None,
        q: float | Sequence[float] = DECILES,
        *,
        grid: int = 100,
        kind: str = "corner",
        cov_type: str = "weighted_bootstrap",
        reps: int = 200,
        cluster: Any = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> Decomposition:
        """Split the gap between two groups' distributions into composition and structure.

        Parameters
        ----------
        by : str or array
            Each row's group, of which there are two. Leave it out of the formula.
        base : optional
            The group whose coefficients price the regressors; by default the first in order. The
            gap is the other group less this one.

        Notes
        -----
        Each group is fitted apart, first stage included. With Q(a, b) for group a's fit pooled
        over group b's rows, composition is Q(0, 1) - Q(0, 0) and structure Q(1, 1) - Q(0, 1). A
        row brings its rank in its own group's first stage.

        References
        ----------
        Melly (2005), "Decomposition of differences in distribution using quantile regression",
        Labour Economics 12(4).
        """
        inference = cov_type, reps, cluster, seed, n_jobs, progress
        model, request, clusters = self._prepared(q, grid, kind, inference)
        if self._ranks_follow_treatment:
            raise CQRegError(
                "This model leaves open who takes the treatment, so it cannot decompose a gap. "
                "Use cqiv if the treatment is continuous, or compare each group's "
                "fit_distribution().under(at=...)."
            )
        groups = two_groups(model._setup, by, base)
        with serial_blas():
            return decomposition(model, groups, model._in_groups(groups), request, clusters)

    def _prepared(
        self: _Self, q: object, grid: object, kind: object, given: tuple[Any, ...]
    ) -> tuple[_Self, Request, Positions | None]:
        """The model on the rows whose cluster is known, the checked arguments, and the clusters."""
        checks.choice("cov_type", given[0], ("weighted_bootstrap", "pairs_bootstrap", "none"))
        inference, size = Inference.checked(*given), checks.whole_number("grid", grid, 2)
        latent = checks.choice("kind", kind, ("corner", "censored", "latent")) == "latent"
        absorbed = self._design.absorbed
        if absorbed:
            raise CQRegError(
                "Distributions cannot absorb effects: a level's few rows do not determine its "
                f"every quantile. Write C({absorbed.names[0]}) if the levels are large, or use "
                "cqreg.rifreg, which absorbs them."
            )
        numbers = (
            size
            * (2 * inference.reps * inference.bootstraps + 100)
            * len(self._design.regressors.names)
        )
        require_memory(numbers, f"A grid of {size:,} levels", "100 levels and 200 reps are usual.")
        setup, clusters = self._setup.for_new_fit().with_clusters(inference.cluster)
        if clusters is not None and clusters.ndim > 1:
            raise CQRegError(
                "Distributions take one-way clusters only, as each draw pools under its own row "
                "weights. Cluster on the coarser grouping."
            )
        model = self if setup is self._setup else self._on(setup, self._options)
        model._check()
        levels = tuple(Quantiles.checked(q).levels.tolist())
        return (
            model,
            Request(levels, size, latent and bool(self._design.limits), inference),
            clusters,
        )


class _Help(Model[Options]):
    """The arguments that differ from `fit`'s of the same name."""

    _arguments = """
        q : float or sequence of float
            The quantiles of the outcome to report.
        grid : int
            The number of levels at which the model is fitted. Under 50, the mean and the Gini
            coefficient come out too low.
        kind : {"corner", "latent"}
            The observed outcome, or the latent one. Within the limits their quantiles agree, so
            ``"latent"`` blanks those at a limit, the mean and the Gini coefficient.
        cov_type : {"weighted_bootstrap", "pairs_bootstrap", "none"}
            How to compute standard errors.
        cluster : str or array, optional
            Each row's cluster.
        """


for _method in (Distributional.fit_distribution, Distributional.decompose):
    docstrings.complete(_method, _Help)
