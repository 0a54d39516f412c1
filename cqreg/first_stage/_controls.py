"""Step 0: estimate the control variables, and complete the regressors with their terms."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from cqreg._design.columns import distinct
from cqreg._design.control_terms import ControlTerms, ControlVariables
from cqreg._design.design import Design, factorise_within, require_rows
from cqreg._design.precision import factorise_stored
from cqreg._errors import DataError, FormulaError
from cqreg._formula.terms import Term, TermList, names_in
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array
from cqreg._support.checks import listing
from cqreg.first_stage._absorbed import WithEffects
from cqreg.first_stage._base import ByRows, ControlFit, FirstStage, FirstStageData
from cqreg.first_stage._least_squares import OLS

# A variable with no more distinct values than this has no extreme values to trim.
_DISCRETE = 10


@dataclass(frozen=True)
class Controls:
    """The first stages of all endogenous variables under one set of weights.

    `vhat` is (controls, n): a row for each of the k endogenous variables, and then one with the
    standardised least-squares residual of each of those in `residuals`. `data` and `fits` go
    with its rows. An observation that a first stage drops has 0 there, and is not `kept`.
    """

    method: FirstStage
    data: tuple[FirstStageData, ...]
    weights: Array
    fits: tuple[ControlFit, ...]
    vhat: Array
    kept: Array | None
    residuals: tuple[int, ...] = ()

    @classmethod
    def estimate(cls, design: Design, method: FirstStage) -> Controls:
        assert design.endogeneity is not None
        block = design.endogeneity.regressors
        whitened = Whitened(block.matrix, block.upper)
        if absorbed := design.absorbed:
            method, ones = WithEffects(method, absorbed.factors), np.ones(design.nobs)
            within = np.vstack([ones, absorbed.within(block.matrix)])
            whitened = Whitened(within, block_diag(1.0, block.upper))
        data = tuple(FirstStageData(block.matrix, whitened, d) for d in design.endogeneity.values)
        fits = tuple(method._fit(own, design.weights) for own in data)
        return cls(method, data, design.weights, fits, *_values(fits, data))

    @property
    def n_endogenous(self) -> int:
        return len(self.fits) - len(self.residuals)

    @property
    def _least_squares(self) -> FirstStage:
        return self.method._residual or OLS()

    def with_residuals(self, variables: Iterable[int]) -> Controls:
        """The same with a row of `vresid` for each of these endogenous variables."""
        added = tuple(k for k in variables if k not in self.residuals)
        if not added:
            return self
        data = tuple(self.data[k] for k in added)
        fits = tuple(self._least_squares._fit(own, self.weights) for own in data)
        rows = _masked(_values(fits, data)[0], self.kept)
        return replace(
            self,
            data=self.data + data,
            fits=self.fits + fits,
            vhat=np.vstack([self.vhat, rows]),
            residuals=self.residuals + added,
        )

    def reweighted(self, weights: Array) -> Controls:
        methods = [self.method] * self.n_endogenous + [self._least_squares] * len(self.residuals)
        starts = zip(methods, self.data, self.fits, strict=True)
        fits = tuple(method._fit(own, weights, start) for method, own, start in starts)
        vhat, kept = _values(fits, self.data)
        return Controls(self.method, self.data, weights, fits, vhat, kept, self.residuals)

    def variables(self, design: Design) -> ControlVariables:
        names = design.parsed.control_names
        return ControlVariables(
            (*(own[:2] for own in names), *(names[k][2:] for k in self.residuals)),
            tuple(fit.scale for fit in self.fits),
            (*range(self.n_endogenous), *self.residuals),
        )

    def influence(self, loadings: Sequence[ByRows]) -> ByRows:
        """Each row's part in the error of a weighted sum of the controls' values."""
        stages = zip(self.fits, self.data, self.vhat, loadings, strict=True)
        parts = [fit.influence(data, self.weights, vhat, own) for fit, data, vhat, own in stages]
        return lambda block: np.sum([part(block) for part in parts], axis=0)


def _values(
    fits: Sequence[ControlFit], data: Sequence[FirstStageData]
) -> tuple[Array, Array | None]:
    """`vhat` and `kept`, as in `Controls`."""
    vhat = np.empty((len(data), len(data[0].endogenous)))
    for row, fit, own in zip(vhat, fits, data, strict=True):
        row[:] = fit.control(own.regressors, own.endogenous)
    if not np.isnan(vhat.sum()):
        return vhat, None
    kept = ~np.isnan(vhat.sum(axis=0))
    vhat[:, ~kept] = 0.0
    return vhat, kept


@dataclass(frozen=True)
class Stage:
    """The second stage's regressors and weights. Rows trimmed or dropped have no weight.

    `regressors` is (k, n), with the control terms, and `weights` (n,).
    """

    regressors: Array
    whitened: Whitened
    weights: Array
    controls: Controls | None


@dataclass(frozen=True)
class ControlledDesign:
    """A design with its control terms, in the full sample (`stage`) or under other weights."""

    design: Design
    names: tuple[str, ...]
    stage: Stage
    untrimmed: Array | None
    terms: ControlTerms | None = None
    redundant: tuple[str, ...] = ()
    added: tuple[str, ...] = ()

    @classmethod
    def estimate(cls, design: Design, method: FirstStage, trim: float) -> ControlledDesign:
        block = design.regressors
        untrimmed = untrimmed_rows(design, trim) if trim else None
        if design.endogeneity is None:
            whitened = Whitened(block.matrix, block.upper)
            stage = Stage(block.matrix, whitened, _masked(design.weights, untrimmed), None)
            return cls(design, block.names, stage, untrimmed)

        parsed = design.parsed
        read = names_in(parsed.extra_terms)
        named = (k for k, names in enumerate(parsed.control_names) if names[2] in read)
        controls = Controls.estimate(design, method).with_residuals(named)
        return cls.of(design, controls, parsed.control.terms, untrimmed)

    @classmethod
    def of(
        cls, design: Design, controls: Controls, asked: Sequence[Term], untrimmed: Array | None
    ) -> ControlledDesign:
        """The design's regressors, then those of the terms `asked` that add to their span."""
        block, own = design.regressors, design.parsed.equation.regressors
        listed = tuple(term for term in asked if term not in own)
        terms, matrix = learn_terms(TermList(listed, intercept=True), design, controls)
        if len(matrix) > 2:  # Products of the control with shares are collinear as those are.
            columns = {**terms.columns, **terms.variables.columns(controls.vhat)}
            stored = factorise_stored(terms.encoder, columns, matrix, matrix, design.weights)
            matrix = matrix * stored.kept[:, None]
        regressors = np.vstack([block.matrix, matrix[1:]])
        require_rows(design.nobs, len(regressors))
        factor = factorise_within(regressors, design.weights, design.absorbed)
        kept = factor.kept[len(block.names) :]
        redundant = tuple(
            name for name, k in zip(terms.encoder.names[1:], kept, strict=True) if not k
        )
        terms = terms.pick(1 + np.flatnonzero(kept))
        _require_controls(terms, redundant, asked)
        regressors = regressors[factor.kept] if redundant else regressors
        weights = _masked(_masked(design.weights, untrimmed), controls.kept)
        stage = Stage(regressors, Whitened(regressors, factor.upper), weights, controls)
        return cls(design, block.names + terms.encoder.names, stage, untrimmed, terms, redundant)

    def adding(self, wanted: Container[str]) -> ControlledDesign:
        """The specification's control terms, then each `vhat` and `vresid` that is `wanted`."""
        assert self.stage.controls is not None
        parsed, names = self.design.parsed, self.design.parsed.control_names
        residuals = (k for k, own in enumerate(names) if own[2] in wanted)
        controls = self.stage.controls.with_residuals(residuals)
        added = tuple(own[kind] for kind in (0, 2) for own in names if own[kind] in wanted)
        terms = (*parsed.control.terms, *map(Term.column, added))
        return replace(self.of(self.design, controls, terms, self.untrimmed), added=added)

    @property
    def control_positions(self) -> list[int]:
        """Where the columns that involve a control variable are among the regressors."""
        if self.terms is None:
            return []
        first, reads = len(self.design.regressors.names), self.terms.variables.read_by
        sources = enumerate(self.terms.encoder.sources, first)
        return [k for k, term in sources if term and reads(term.names)]

    def prepared(self) -> ControlledDesign:
        """The same design, ready to rebuild its control terms quickly many times."""
        if self.terms is None or self.stage.controls is None:
            return self
        matrix = self.stage.regressors[len(self.design.regressors.names) :]
        return replace(self, terms=self.terms.tabulated(self.stage.controls.vhat, matrix))

    def reweighted(self, weights: Array, *, hold_controls: bool = False) -> Stage:
        full, second = self.stage, _masked(weights, self.untrimmed)
        if self.terms is None or full.controls is None:
            return replace(full, weights=second)
        if hold_controls:
            return replace(full, weights=_masked(second, full.controls.kept))
        controls = full.controls.reweighted(weights)
        return self.with_controls(controls, _masked(second, controls.kept))

    def with_controls(self, controls: Controls, weights: Array) -> Stage:
        assert self.terms is not None
        regressors = self.stage.regressors.copy()
        regressors[len(self.design.regressors.names) :] = self.terms.rebuild(controls.vhat)
        return Stage(regressors, self.stage.whitened.like(regressors), weights, controls)

    def control_slopes(self) -> list[Array]:
        """For each control, the derivative of the control terms in it."""
        assert self.terms is not None
        assert self.stage.controls is not None
        vhat, slopes = self.stage.controls.vhat, []
        for k, control in enumerate(vhat):
            # A step of some size averages over the jumps of a term such as I(vrank > 0.5).
            step = np.zeros((len(vhat), 1))
            step[k] = 0.02 * control.std()
            rise = np.subtract(self.terms.rebuild(vhat + step), self.terms.rebuild(vhat - step))
            slopes.append(rise / (2 * step[k]))
        return slopes


def learn_terms(
    terms: TermList, design: Design, controls: Controls | None
) -> tuple[ControlTerms, Array]:
    """Evaluate terms that may involve the control variables."""
    vhat = controls.vhat if controls else np.empty((0, design.nobs))
    variables = controls.variables(design) if controls else ControlVariables((), (), ())
    return ControlTerms.learn(terms, design, variables, vhat)


def _masked(weights: Array, keep: Array | None) -> Array:
    return weights if keep is None else weights * keep


def _require_controls(
    terms: ControlTerms, redundant: tuple[str, ...], asked: Sequence[Term]
) -> None:
    variables = terms.variables

    def corrected(by: Iterable[Term | None]) -> set[int]:
        return {variables.owners[k] for k in variables.read_by(names_in(filter(None, by)))}

    for k in sorted(set(variables.owners) - corrected(terms.encoder.sources)):
        if k not in corrected(asked):
            names = variables.names[k]
            raise FormulaError(
                f"control must have a term in {' or '.join(names)}, or endogeneity is not "
                "corrected. For no correction, make the endogenous variable an ordinary regressor: "
                "'y ~ x + d' for 'y ~ x | d ~ z'."
            )
        raise DataError(
            f"The control term {listing(redundant)} is collinear with the regressors: the "
            "instruments do not move the endogenous variable separately. Use other instruments."
        )


def untrimmed_rows(design: Design, share: float) -> Array:
    """All but the `share` of rows that lie furthest out on some regressor or instrument."""
    equation = design.parsed.equation
    distance = np.zeros(design.nobs)
    names = design.variables(equation.regressors + equation.instruments)
    for column in (column for name in names for column in design.without_gaps(name)):
        numeric = isinstance(column, np.ndarray) and column.dtype.kind == "f"
        if numeric and distinct(column, _DISCRETE + 1) > _DISCRETE:
            centre = weighted.percentile(column, 0.5, design.weights)
            spread = weighted.deviation(column, design.weights)
            distance = np.maximum(distance, np.abs(column - centre) / spread)
    return distance <= weighted.percentile(distance, 1 - share, design.weights) * (1 + 1e-9)
