"""Blundell and Powell's censored quantile estimator with a nonparametric control function."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cqreg._effects.responses import Latent, Response
from cqreg._errors import CQRegError, FormulaError, SpecificationWarning
from cqreg._fit import describe
from cqreg._fit.options import Inference, Quantiles, option
from cqreg._fit.solution import Note, Solution
from cqreg._fit.support import heap_notes
from cqreg._inference.instruments import instrument_strength
from cqreg._models.pairwise.base import (
    PairwiseModel,
    PairwiseOptions,
    conditioning_variables,
    pair_fact,
    slope_positions,
)
from cqreg._models.pairwise.guided import Candidates
from cqreg._models.pairwise.local_quantiles import (
    BlundellPowellProblem,
    PairwiseQuantile,
    blundell_powell_covariance,
)
from cqreg._models.pairwise.results import BlundellPowellResults
from cqreg._models.shared.base import AT_ZERO
from cqreg._models.shared.censored import rows_on_a_plane
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array
from cqreg._support.traits import Traits
from cqreg.first_stage import _registry
from cqreg.first_stage._base import FirstStage
from cqreg.first_stage._controls import Controls, untrimmed_rows

# The instruments must explain a residual's size both clearly and by much: a ratio of 1.3 between
# two equal groups' spreads gives this partial R2.
_SPREAD_LEVEL, _SPREAD_EXPLAINED = 1e-3, 0.03
_LEAST_WEIGHT = 0.02


def _truth(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise CQRegError(f"{name} must be 'auto', True or False; got {value!r}.")
    return bool(value)


@dataclass(frozen=True, kw_only=True)
class BlundellPowellOptions(PairwiseOptions):
    first_stage: FirstStage = option(lambda _, value: _registry.resolve(value))
    trim: float = option(checks.tail_share, zero_allowed=True)
    guide: bool | str = option(checks.auto_or, _truth)
    bandwidth: float | str = option(checks.auto_or, checks.positive)
    neighbours: float = option(checks.positive)
    degree: int | str = option(checks.auto_or, checks.whole_number, 1)


class BlundellPowell(PairwiseModel[BlundellPowellOptions]):
    """Blundell and Powell's estimator from arrays. See `blundell_powell` for the options."""

    _traits = Traits(quantiles=True, censoring=True, instruments=True, control=True, predicts=False)
    _options_class = BlundellPowellOptions
    _results = BlundellPowellResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        left: Any = AT_ZERO,
        right: Any = None,
        first_stage: str | FirstStage = "ols",
        first_stage_exog: str | None = None,
        derived: Mapping[str, str] | None = None,
        trim: float = 0.0,
        guide: bool | str = "auto",
        bandwidth: float | str = "auto",
        neighbours: float = 5,
        degree: int | str = "auto",
        pair_bandwidth: float = 2.0,
        kernel: str = "biweight",
    ) -> BlundellPowell:
        """Blundell and Powell's pairwise-difference estimator. It gives slopes, and no intercept.

        The formula needs a ``|`` part.

        Parameters
        ----------
        guide : "auto" or bool
            Whether a parametric pilot fit chooses the rows that clear the limit, which is cqreg's
            addition to the paper. ``"auto"`` does so at quantiles where most lie near the limit.
        bandwidth : "auto" or float
            The local fits' least radius is this times n^(-1/(4+D)), for D whitened variables.
            ``"auto"`` is 3, and is cross-validated in a guided fit.
        neighbours : float
            A window is widened to hold this many rows for each term of the local polynomial.
        degree : "auto" or int
            Of the local polynomial. ``"auto"`` is 2, and is cross-validated in a guided fit.

        Notes
        -----
        Where the outcome's conditional quantile clears the limit it is xβ + λ(v), for an unknown
        function λ of the control variable. The quantile is estimated by local polynomials, and
        differenced between observations with nearly the same v, which removes λ.

        References
        ----------
        Blundell, R. and Powell, J. L. (2007). Censored regression quantiles with endogenous
        regressors. Journal of Econometrics 141(1), 65-83.

        Examples
        --------
        >>> data = cqreg.datasets.simulate("blundell-powell", n=2000, seed=1)
        >>> res = cqreg.blundell_powell("y ~ w | x ~ z", data).fit([0.4, 0.5, 0.6])
        >>> list(res.combine().params.index)
        ['w', 'x']
        """
        options = BlundellPowellOptions(
            first_stage=_registry.resolve(first_stage),
            trim=trim,
            guide=guide,
            bandwidth=bandwidth,
            neighbours=neighbours,
            degree=degree,
            pair_bandwidth=pair_bandwidth,
            kernel=kernel,
        )
        return cls._create(
            data,
            subset,
            missing,
            options,
            formula=formula,
            weights=weights,
            left=left,
            right=right,
            first_stage_exog=first_stage_exog,
            derived=derived,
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
    ) -> BlundellPowellResults:
        """Estimate the model."""
        quantiles = Quantiles.checked(q)
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds
        )
        return self._fit(
            BlundellPowellResults,
            inference,
            lambda model, _: model._estimate(quantiles, inference.n_jobs),
            len(quantiles),
        )

    @property
    def _responses(self) -> Mapping[str, Response]:
        return {"latent": Latent("latent quantiles")}

    def _check(self) -> None:
        if not self._setup.parsed.equation.endogenous:
            raise FormulaError(
                "blundell_powell matches rows on a control variable, so its formula needs a "
                "'| d ~ z' part. With nothing endogenous, use cqiv."
            )
        describe.require_continuous(self._design)

    @property
    def _candidates(self) -> Candidates:
        bandwidth, degree = self._options.bandwidth, self._options.degree
        return Candidates(
            None if isinstance(bandwidth, str) else bandwidth,
            self._options.neighbours,
            None if isinstance(degree, str) else degree,
        )

    def _problem(self, multiple: float) -> BlundellPowellProblem:
        design, options = self._design, self._options
        equation, extra = design.parsed.equation, design.parsed.first_stage_exog
        terms = equation.regressors + equation.instruments + (extra.terms if extra else ())
        varying = [
            c for c in design.limits.bounds if isinstance(c, np.ndarray) and np.isfinite(c).all()
        ]
        return BlundellPowellProblem(
            design,
            design.regressors.matrix[slope_positions(design)],
            np.vstack([conditioning_variables(design, terms), *varying]),
            untrimmed_rows(design, options.trim),
            Controls.estimate(design, options.first_stage),
            replace(self._matching, bandwidth=self._matching.bandwidth * multiple),
        )

    def _rescaled(self, quantiles: Quantiles | None, multiple: float) -> Solution:
        return self._estimate(quantiles, -1, multiple)

    def _estimate(
        self, quantiles: Quantiles | None, n_jobs: int, multiple: float = 1.0
    ) -> Solution:
        """`multiple` scales the bandwidths, after any cross-validation."""
        assert quantiles is not None
        notes = describe.censoring_notes(self._design)
        problem, levels = self._problem(multiple), quantiles.levels.tolist()
        notes += self._spread_notes(problem.controls)
        by_level: dict[float, PairwiseQuantile] = {}
        needy: list[float] = []
        if (guide := self._options.guide) is False:
            needy = [q for q in levels if problem.needs_pilot(q)]
            notes += map(unguided, needy)
        else:
            guided = partial(problem.guided, always=guide is True)
            by_level = {
                q: fit for q in levels if (fit := guided(q, self._candidates, multiple, n_jobs))
            }
        if plain := [q for q in levels if q not in by_level]:
            smoothing = self._candidates.unguided.widened(multiple)
            smoother, remarks = self._smoother(problem.variables, smoothing)
            problem, notes = replace(problem, smoother=smoother), notes + remarks
            doubtful = [q for q in plain if q not in needy and problem.doubtful(q)]
            notes += map(doubtful_note, doubtful)
            by_level.update(zip(plain, problem.unguided(plain, n_jobs), strict=True))
        fits = [by_level[q] for q in levels]
        identified = [fit for fit in fits if fit.pairs]
        columns = np.vstack([problem.regressors, np.nan_to_num(problem.controls.vhat)])
        for fit in identified:
            weights = self._design.weights * (fit.trust > 0)
            counts = rows_on_a_plane(columns, problem.outcome, weights, fit.q)
            notes += heap_notes(self.endog_names, fit.q, *counts)
        return Solution(
            "Blundell-Powell pairwise differences",
            self._names,
            np.array([fit.params for fit in fits]),
            [_diagnostics(problem, fit) for fit in fits],
            lambda: partial(problem.replicate, identified),
            partial(blundell_powell_covariance, problem, identified),
            quantiles,
            nulls=[fit.null for fit in fits],
            controls=problem.controls,
            facts=self._facts(problem, identified),
            notes=[*notes, *on_rows(identified, self._design.weights)],
            fitted_rows=[fit.pairs.used if fit.pairs else None for fit in fits],
        )

    def _spread_notes(self, controls: Controls) -> Iterator[Note]:
        """Regress the size of each residual on the first stage's regressors."""
        first, weights = self._design.endogeneity, controls.weights
        if first is None or not controls.method._is_residual:
            return
        for name, data, v in zip(first.encoder.names, controls.data, controls.vhat, strict=True):
            sizes = replace(data, endogenous=np.abs(v))
            spread = instrument_strength(sizes, first.n_excluded, weights, None)
            if spread.f_pvalue < _SPREAD_LEVEL and spread.partial_r2 > _SPREAD_EXPLAINED:
                yield Note(
                    f"The instruments move the spread of {name!r} as well as its mean, so its "
                    "residual may be no valid control, and the estimates biased. Compare with "
                    "cqiv, whose control allows for that.",
                    SpecificationWarning,
                )

    def _facts(
        self, problem: BlundellPowellProblem, fits: Sequence[PairwiseQuantile]
    ) -> list[tuple[str, str]]:
        if not fits:
            return []
        first = fits[0]
        smoother = problem.smoother_of(first)
        assert smoother is not None
        assert first.pairs is not None
        local = f"local fits {smoother.windows.bandwidth:.3g}"
        local += f" (degree {first.guide.smoothing.degree})" if first.guide else ""
        widths = f"{local}; {pair_fact(first.pairs, self._options.kernel)}"
        trimmed = sorted({np.count_nonzero(fit.trust == 0) for fit in fits})
        span = f"{trimmed[0]:,} to {trimmed[-1]:,}" if len(trimmed) > 1 else f"{trimmed[0]:,}"
        which = "fitted" if any(fit.guide for fit in fits) else "local"
        return [
            *facts(fits),
            ("Bandwidths", f"{widths} at q = {first.q:g}" if len(fits) > 1 else widths),
            ("Trimmed", f"{span} rows, with a {which} quantile at the limit or extreme regressors"),
        ]


def _diagnostics(problem: BlundellPowellProblem, fit: PairwiseQuantile) -> dict[str, str | float]:
    used, smoother = int(np.count_nonzero(fit.trust)), problem.smoother_of(fit)
    return {
        "status": fit.status,
        "n_selected": used,
        "n_trimmed": len(fit.trust) - used,
        "mean_weight": weighted.mean(fit.trust, problem.design.weights),
        "bandwidth": smoother.windows.bandwidth if smoother else np.nan,
        "pair_bandwidth": fit.pairs.kernel.widths[0] if fit.pairs else np.nan,
        "degree": smoother.factors.shape[1] if smoother else np.nan,
        "guided": fit.guide is not None,
    }


def facts(fits: Sequence[PairwiseQuantile]) -> list[tuple[str, str]]:
    if not (guided := [f"{fit.q:g}" for fit in fits if fit.guide]):
        return []
    where = "" if len(guided) == len(fits) else f" at q = {', '.join(guided)}"
    return [("Guide", f"a pilot fit chose the rows{where}")]


def unguided(q: float) -> Note:
    text = (
        f"At q = {q:g} many rows lie near the limit, where local fits choose them by their own "
        "errors. The slopes may be far off, usually toward zero. Use guide='auto'."
    )
    return Note(text, SpecificationWarning, q)


def doubtful_note(q: float) -> Note:
    text = (
        f"At q = {q:g} local fits in three or more continuous variables are noisy, and many rows "
        "lie near the limit. The slopes may be biased toward zero by about a standard error. Use "
        "guide=True, or a quantile nearer the median."
    )
    return Note(text, SpecificationWarning, q)


def on_rows(fits: Sequence[PairwiseQuantile], weights: Array) -> Iterator[Note]:
    for fit in fits:
        if fit.guide and fit.guide.pilot.thin:
            text = (
                f"At q = {fit.q:g} the quantile hardly clears the limit: the rows used have the "
                f"weight of {fit.trust.sum():.0f}, for a pilot fit of {len(fit.guide.pilot.terms)} "
                "terms. The slopes may be biased and their intervals too short. Use a quantile "
                "further from the limit, or fewer regressors."
            )
            yield Note(text, SpecificationWarning, fit.q)
        elif not fit.guide and (mean := weighted.mean(fit.trust, weights)) < _LEAST_WEIGHT:
            text = (
                f"At q = {fit.q:g} the local quantiles hardly clear the limit (mean weight "
                f"{mean:.3f}), so few rows carry the estimates. Prefer quantiles further from "
                "the limit."
            )
            yield Note(text, SpecificationWarning, fit.q)
