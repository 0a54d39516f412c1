"""Chen and Khan's sample selection model, with heteroskedasticity of unknown form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cqreg._effects.responses import Latent, Response
from cqreg._errors import SpecificationWarning
from cqreg._fit.solution import Note, Solution
from cqreg._fit.support import heap_notes
from cqreg._models.pairwise.results import ScaleTest
from cqreg._models.pairwise.selection_base import (
    CONSTANT_SCALE,
    PairwiseSelectionModel,
    SelectionOptions,
)
from cqreg._models.shared.censored import rows_on_a_plane
from cqreg._support import checks
from cqreg._support.arrays import Positions

_LEVEL = 0.05
_INSTEAD = "Use qregsel with the same formulas, which allows for a constant or linear scale."
# As with weak instruments, the bias in standard errors grows as noise² √rows / curvature. It is
# about half of one here, where selection is strong: see benchmarks/replicate/propensity.py.
_MOST_NOISE = 2.5


class ChenKhan(PairwiseSelectionModel):
    """Chen and Khan's selection estimator from arrays. See `chen_khan` for the options."""

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        selection: str | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        derived: Mapping[str, str] | None = None,
        propensity: str = "auto",
        propensity_bandwidth: float = 2.0,
        propensity_neighbours: float = 10,
        pair_bandwidth: float = 2.0,
        kernel: str = "biweight",
        quantiles: tuple[float, float] = (0.25, 0.75),
        trim: float = 0.1,
        least_range: float = 0.25,
        bandwidth: float | str = "auto",
        neighbours: float = 10,
        degree: int = 2,
    ) -> ChenKhan:
        """Sample selection with heteroskedasticity of unknown form.

        Parameters
        ----------
        quantiles : pair of float
            The two conditional quantiles whose distance measures the scale.
        trim : float
            The share of selected rows with the fewest neighbours to leave out.
        least_range : float
            Rows whose range is at most this share of the median range are left out too.
        bandwidth, neighbours, degree
            Of the local quantile fits, as in `blundell_powell`. The bandwidth ``"auto"`` is 5,
            or 12 with a series propensity.

        Notes
        -----
        The outcome is xβ + σ(x)u, with σ unknown. Each selected observation is divided by its
        local interquantile range, and those with like probabilities of selection are differenced.
        The intercept is identified only where σ is not linear in x, which the fit tests.

        References
        ----------
        Chen, S. and Khan, S. (2003). Semiparametric estimation of a heteroskedastic sample
        selection model. Econometric Theory 19(6), 1040-1064.

        Examples
        --------
        >>> data = cqreg.datasets.simulate("chen-khan", n=2000, seed=1)
        >>> res = cqreg.chen_khan("y ~ x + w", data, selection="d ~ x + w + z").fit()
        >>> res.homoskedasticity_test().pvalue < 0.01
        True
        """
        cls._require_selection(selection)
        options = SelectionOptions(
            propensity=propensity,
            propensity_bandwidth=propensity_bandwidth,
            propensity_neighbours=propensity_neighbours,
            pair_bandwidth=pair_bandwidth,
            kernel=kernel,
            quantiles=quantiles,
            trim=trim,
            least_range=least_range,
            neighbours=neighbours,
            degree=degree,
        )
        if (given := checks.auto_or("bandwidth", bandwidth, checks.positive)) != "auto":
            options = replace(options, bandwidth=given, series_bandwidth=given)
        return cls._create(
            data,
            subset,
            missing,
            options,
            formula=formula,
            selection=selection,
            weights=weights,
            derived=derived,
        )

    @property
    def _responses(self) -> Mapping[str, Response]:
        return dict.fromkeys(("censored", "latent"), Latent("the latent location"))

    def _estimate(self, n_jobs: int, clusters: Positions | None) -> Solution:
        choice = self._choice(n_jobs)
        estimator, notes = self._scale_estimator(choice)
        solution, _, scale = self._fitted("Chen-Khan selection model", choice, estimator, n_jobs)
        assert scale is not None
        shape = self._shape(scale, choice.propensity)
        contrast, distance = shape.against_linear()
        constant = self._test(shape.against_constant(), CONSTANT_SCALE, None)
        linear = self._test(contrast, "the scale is linear in the regressors", None)
        noise = estimator.noise(scale, shape.weights)
        for q in self._options.quantiles:
            counts = rows_on_a_plane(shape.regressors, self._design.outcome, shape.weights, q)
            notes += [replace(note, q=None) for note in heap_notes(self.endog_names, q, *counts)]
        if constant.pvalue > _LEVEL:
            text = (
                f"The scale may be constant (test of homoskedasticity: p = {constant.pvalue:.2f}). "
                f"The intercept is then not identified, and the slopes are imprecise. {_INSTEAD}"
            )
            notes.append(Note(text, SpecificationWarning))
        elif linear.pvalue > _LEVEL:
            text = (
                f"The scale may be linear in the regressors (p = {linear.pvalue:.2f}). The "
                "intercept, and the slopes of the regressors that the scale depends on, are then "
                f"not identified: do not rely on them. {_INSTEAD}"
            )
            notes.append(Note(text, SpecificationWarning))
        elif (
            noise** 2 * scale.trusted.sum() ** 0.5 > _MOST_NOISE * distance
            and self._follows_series(choice)
        ):
            text = (
                f"The scale's curvature ({distance:.2f}) is too slight for the noise in its "
                f"estimate ({noise:.2f}), so the slopes may keep a part of the selection bias. "
                "Compare them with qregsel's, or use more rows or fewer regressors."
            )
            notes.append(Note(text, SpecificationWarning))
        checked = {
            "scale_nonlinearity": distance,
            "scale_noise": noise,
            "p_constant": constant.pvalue,
            "p_linear": linear.pvalue,
        }
        tests = f"constant p = {constant.pvalue:.3f}; linear p = {linear.pvalue:.3f}"
        return replace(
            solution,
            diagnostics=[{**solution.diagnostics[0], **checked}],
            facts=[*solution.facts, ("Scale", f"{tests}; distance from linear {distance:.2f}")],
            notes=notes,
            extras=[ScaleTest(constant)],
        )
