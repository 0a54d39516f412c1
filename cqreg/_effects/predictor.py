"""A fitted model's regressors at any rows, and its indices at any coefficients."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cqreg._design import columns as cols
from cqreg._design.absorbed import Absorbed
from cqreg._design.columns import Columns
from cqreg._design.design import Design
from cqreg._design.encoder import Encoder, require_finite
from cqreg._design.limits import Limits
from cqreg._design.links import stated
from cqreg._design.links.across_rows import GuardedEncoder
from cqreg._design.links.graph import behind
from cqreg._design.new_data import new_frame, read_rows
from cqreg._effects.responses import Response
from cqreg._errors import CQRegError
from cqreg._fit.record import AbsorbedEffects, Record
from cqreg._inference.estimates import Estimates
from cqreg._solvers.absorbed.factors import sum_of_effects
from cqreg._solvers.estimable import departs_from, depends_on
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.checks import listing
from cqreg.first_stage._base import ControlFit
from cqreg.first_stage._controls import ControlledDesign


@dataclass(frozen=True)
class Shifts:
    """`effects` and their `variances` are (Q, levels), or (Q, rows).

    They go with the estimated `slopes`. Under other slopes the effects would move too, so that
    the fit turns about `centres`: what the effects explain of each regressor. `null_effects` are
    as in the solver's fit.
    """

    slopes: Array
    effects: Array
    variances: Array
    null_effects: Array
    centres: Array

    def _each(self, change: Callable[[Array], Array]) -> Shifts:
        parts = self.effects, self.variances, self.null_effects, self.centres
        return Shifts(self.slopes, *map(change, parts))

    def __getitem__(self, rows: slice) -> Shifts:
        return self._each(lambda part: part[:, rows])

    def at_levels(self, codes: Positions) -> Shifts:
        with np.errstate(invalid="ignore"):
            return self._each(lambda part: sum_of_effects(part, codes))

    def pooled(self, weights: Array) -> Shifts:
        """The mean over the rows. A wholly censored level has no effect to count in it."""

        def mean(part: Array) -> Array:
            known = np.isfinite(part)
            means: Array = np.where(known, part, 0.0) @ weights / (known @ weights + 1e-300)
            return means[:, None]

        return self._each(mean)

    def values(self, position: int, points: Array) -> Array:
        """The shift of each row, at each of one quantile's coefficient vectors."""
        values: Array = (
            self.effects[position] - np.nan_to_num(points - self.slopes[position]) @ self.centres
        )
        return values


def undetermined(null: Array, matrix: Array, shifts: Shifts | None, position: int) -> Mask:
    """The rows whose index the fit at one quantile leaves open."""
    null = null[:, : len(matrix)]
    if shifts is None:
        return depends_on(null, matrix)
    return departs_from(null, matrix, shifts.null_effects[position])


def why_absorbed(design: Design, name: str) -> str | None:
    """A variable that the effects explain can be in interactions, but has no effect of its own."""
    if design.absorbed is None or not design.absorbed.explains(design.sample.columns.get(name)):
        return None
    return (
        f"The effects of {listing(design.absorbed.names)} explain {name!r}, and hold an unknown "
        "part of its marginal effect. Name the other variables in variables=."
    )


def shifts_of(record: Record, absorbed: Absorbed | None, regressors: Array) -> Shifts | None:
    """By level, for a fit with absorbed effects. Ancillary parameters do not move them."""
    if absorbed is None:
        return None
    fitted, ancillary = record.extra(AbsorbedEffects), len(record.estimates.names) - len(regressors)
    return Shifts(
        np.nan_to_num(record.estimates.values),
        fitted.effects,
        fitted.errors**2,
        fitted.null_effects,
        np.pad(absorbed.effects_of(regressors), ((0, ancillary), (0, 0))),
    )


@dataclass(frozen=True)
class Rows:
    """Complete rows to evaluate at. `present` places them among those labelled by `index`.

    `vhat` is (controls, n); `weights` and `present` are (n,).
    """

    columns: Columns
    vhat: Array
    weights: Array
    present: Mask
    index: pd.Index

    def __len__(self) -> int:
        return len(self.weights)


@dataclass(frozen=True)
class Predictor:
    """`controlled` is None where no control term is among the coefficients.

    `fits` give the controls of new rows, and `vhat` has the sample's, with NaN for rows dropped.
    `kept` are the design's columns that have coefficients.
    """

    design: Design
    controlled: ControlledDesign | None
    fits: tuple[ControlFit, ...]
    vhat: Array
    kept: list[int]
    level_shifts: Shifts | None = None

    @classmethod
    def of(cls, design: Design, names: Iterable[str]) -> Predictor:
        """With coefficients for these of the design's columns, and no control terms."""
        places = {name: k for k, name in enumerate(design.regressors.names)}
        return cls(design, None, (), np.empty((0, design.whole.nobs)), [places[n] for n in names])

    def encoders(self, response: Response) -> list[Encoder]:
        encoders = [self.design.regressors.encoder]
        if self.controlled and self.controlled.terms:
            encoders.append(self.controlled.terms.encoder)
        if response.uses_selection:
            encoders.append(self.design.whole.regressors.encoder)
        return encoders

    def variables(self, response: Response) -> list[str]:
        """The data's columns that the indices read."""
        names = (name for encoder in self.encoders(response) for name in encoder.variables)
        return [name for name in dict.fromkeys(names) if name not in self.design.parsed.reserved]

    def matrix(self, rows: Rows, response: Response) -> Array:
        """The regressors, in the order of the coefficients."""
        design, n = self.design, len(rows)
        if rows.columns is design.sample.columns:
            parts = [design.regressors.matrix]
        else:
            parts = [self._guarded["outcome"].encode(rows.columns, n)]
        if len(self.kept) < len(parts[0]):
            parts[0] = parts[0][self.kept]
        if self.controlled and self.controlled.terms:
            controls = self.controlled.terms.variables.columns(rows.vhat)
            parts.append(self._guarded["control"].encode({**rows.columns, **controls}, n))
        if response.uses_selection:
            parts.append(self._guarded["selection"].encode(rows.columns, n))
        return np.vstack(parts) if len(parts) > 1 else parts[0]

    def indices(
        self, params: Array, matrix: Array, response: Response, at: Array | None = None
    ) -> Array:
        """Each equation's index. `at` places the matrix's regressors among the coefficients."""
        at = np.arange(len(matrix)) if at is None else at
        if not response.uses_selection:
            return (params[:, at] @ matrix)[None]
        first = at < len(self.kept)
        return np.array([params[:, at[part]] @ matrix[part] for part in (first, ~first)])

    def shifts(self, rows: Rows) -> Shifts | None:
        """What the absorbed effects add at these rows."""
        if self.level_shifts is None:
            return None
        return self.level_shifts.at_levels(self._levels(rows.columns))

    def _levels(self, columns: Columns) -> Positions:
        if (absorbed := self.design.absorbed) is None:
            return np.empty((0, 0), np.int64)
        own = columns is self.design.sample.columns
        return absorbed.factors.codes if own else absorbed.codes_at(columns)

    def limits(self, rows: Rows, response: Response) -> Limits:
        specification = self.design.specification
        bounds = (specification.left, specification.right) if response.uses_limits else (None, None)
        return Limits.of(*bounds, rows.columns)

    def changed(self, rows: Rows, changes: Columns, held: Collection[str] = ()) -> Rows:
        """The rows with some columns replaced. Their derived columns follow, unless `held`."""
        columns = self.design.links.with_changes(rows.columns, changes, len(rows), held)
        return replace(rows, columns=columns)

    @cached_property
    def with_factors_as_columns(self) -> Predictor:
        """The same, with each factor that the formula computes as a column that can be set."""
        design, controlled = self.design, self.controlled
        if design.links.as_released:
            return self
        selection = design.selection and _with_factors_as_columns(design.selection)
        if selection:
            selected = design.sample.rows[selection.sample.rows]
            added = selection.sample.columns.keys() - design.sample.columns.keys()
            columns = {name: selection.sample.columns[name][selected] for name in added}
            design = replace(design, selection=selection).with_links(selection.links, columns)
        design = _with_factors_as_columns(design)
        if controlled and (terms := controlled.terms):
            controls = terms.variables.columns(np.nan_to_num(self.vhat))
            design, encoder = _reading_columns(design, terms.encoder, controls)
            controlled = replace(controlled, terms=replace(terms, encoder=encoder))
        return replace(self, design=design, controlled=controlled)

    def sample_rows(self, response: Response, vrank: object = None) -> Rows:
        design, sample = self.design, self.design.whole.sample
        everyone = np.ones(len(sample), bool)
        vhat = self.vhat if vrank is None else self.held(vrank, everyone, sample.index)
        if design.selection is None:
            rows = Rows(sample.columns, vhat, design.weights, everyone, sample.index)
            return _where(rows, ~np.isnan(vhat.sum(axis=0)))
        # The outcome equation's variables may be missing, or unusable, in unselected rows.
        frame = pd.DataFrame(sample.columns, index=range(len(sample)))
        needed = self.variables(response)
        needed += [*behind(needed, design.links.edges, derived_too=True), *self._limits(response)]
        columns, present = read_rows(design, frame, dict.fromkeys(needed), strict=False)
        rows = Rows(columns, vhat[:, present], design.whole.weights[present], present, sample.index)
        return _where(rows, np.isfinite(self.matrix(rows, response).sum(axis=0)))

    def new_rows(self, data: object, response: Response, vrank: object) -> Rows:
        design, frame = self.design, new_frame(self.design, data)
        needed, first = self.variables(response), design.endogeneity
        needed += design.absorbed.variables if design.absorbed else ()
        if self.fits and first and vrank is None:
            needed += [*first.encoder.variables, *first.regressors.encoder.variables]
        needed += self._limits(response)
        columns, present = read_rows(design, frame, dict.fromkeys(needed))
        n = int(present.sum())
        if vrank is None:
            vhat = self._controls(columns, n)
        else:
            vhat = self.held(vrank, present, frame.index)
        rows = Rows(columns, vhat, np.ones(n), present, frame.index)
        return _where(rows, ~np.isnan(vhat.sum(axis=0)))

    def _limits(self, response: Response) -> list[str]:
        """The columns that hold them, if the response reads them."""
        limits = self.design.specification.left, self.design.specification.right
        return [limit for limit in limits if isinstance(limit, str) and response.uses_limits]

    def _controls(self, columns: Columns, n: int) -> Array:
        first = self.design.endogeneity
        if not (self.fits and first and n):
            return np.empty((len(self.fits), n))
        regressors = self._guarded["first stage"].encode(columns, n)
        values = self._guarded["endogenous"].encode(columns, n)
        require_finite(regressors, first.regressors.names)
        require_finite(values, first.encoder.names)
        levels = self._levels(columns)
        fits = tuple(fit.at_levels(levels) for fit in self.fits)
        return replace(self, fits=fits).controls_at(regressors, values)

    def controls_at(self, regressors: Array, endogenous: Array) -> Array:
        pairs = zip(self.fits, self.owners, strict=True)
        return np.array([fit.control(regressors, endogenous[k]) for fit, k in pairs])

    @property
    def owners(self) -> tuple[int, ...]:
        """The position of each control's endogenous variable."""
        terms = self.controlled and self.controlled.terms
        return terms.variables.owners if terms else tuple(range(len(self.fits)))

    def at_ranks(self, control: int, ranks: Array) -> Array:
        """One control at these ranks. A `vresid` takes those quantiles of its own distribution."""
        if control < len(self.design.parsed.control_names):
            values: Array = self.fits[control].scale * ndtri(ranks)
            return values
        known = ~np.isnan(self.vhat[control])
        residuals, weights = self.vhat[control, known], self.design.weights[known]
        quantiles = weighted.percentiles(residuals, np.nan_to_num(ranks), weights)
        return np.where(np.isnan(ranks), np.nan, quantiles)

    def held(self, vrank: object, present: Mask, index: pd.Index | None = None) -> Array:
        """The controls at a given rank: one number, one a row, or either by endogenous variable."""
        if not self.fits:
            raise CQRegError("vrank applies only to models with a control variable. Leave it out.")
        names = [term.label for term in self.design.parsed.equation.endogenous]
        if isinstance(vrank, Mapping) and set(vrank) != set(names):
            raise CQRegError(f"vrank as a dict needs a rank for each of {checks.listing(names)}.")
        vhat = np.empty((len(self.fits), int(present.sum())))
        for control, k in enumerate(self.owners):
            rank = vrank[names[k]] if isinstance(vrank, Mapping) else vrank
            if not cols.shape_of(rank) or index is None:
                vhat[control] = self.at_ranks(control, np.array([checks.share("vrank", rank)]))
            else:
                vhat[control] = self.at_ranks(control, _ranks(rank, index)[present])
        return vhat

    @cached_property
    def _guarded(self) -> dict[str, GuardedEncoder]:
        """Each part's encoder, which refuses other rows if a term reads more than its own."""
        design, first, columns = self.design, self.design.endogeneity, self.design.sample.columns
        whole = design.whole
        parts = {
            "outcome": GuardedEncoder(design.regressors.encoder, columns),
            "selection": GuardedEncoder(whole.regressors.encoder, whole.sample.columns),
        }
        if first:
            parts["first stage"] = GuardedEncoder(first.regressors.encoder, columns)
            parts["endogenous"] = GuardedEncoder(first.encoder, columns)
        if self.controlled and (terms := self.controlled.terms):
            controls = terms.variables.columns(np.nan_to_num(self.vhat))
            parts["control"] = GuardedEncoder(terms.encoder, {**columns, **controls})
        return parts


def _with_factors_as_columns(design: Design) -> Design:
    design, encoder = _reading_columns(design, design.regressors.encoder, {})
    return replace(design, regressors=replace(design.regressors, encoder=encoder))


def _reading_columns(design: Design, encoder: Encoder, controls: Columns) -> tuple[Design, Encoder]:
    """An encoder that reads its computed factors from columns, and the design that has those."""
    factors = [f for f in encoder.computed_factors if controls.keys().isdisjoint(f.names)]
    if not factors:
        return design, encoder
    rules, columns = stated.as_columns(factors, design.sample)
    linked = design.with_links(replace(design.links, rules=rules), columns)
    reading = stated.reading_columns(encoder, factors, {**linked.sample.columns, **controls})
    return (design, encoder) if reading is None else (linked, reading)


def _ranks(given: object, index: pd.Index) -> Array:
    """One rank a row. A Series is aligned, and a missing rank gives a missing prediction."""
    column = cols.argument_column(pd.DataFrame(index=index), given, "vrank")
    ranks = cols.as_numbers(cols.plain_with_gaps(column, "vrank"), "vrank")
    for rank in ranks[(ranks <= 0) | (ranks >= 1)][:1]:
        checks.share("vrank", rank)
    return ranks


def _where(rows: Rows, keep: Mask) -> Rows:
    if keep.all():
        return rows
    present = rows.present.copy()
    present[present] = keep
    columns = {name: column[keep] for name, column in rows.columns.items()}
    return Rows(columns, rows.vhat[:, keep], rows.weights[keep], present, rows.index)


@dataclass(frozen=True)
class FittedEquation:
    """The `predictor` gives regressors, the `estimates` an index, and the `response` its meaning.

    `nulls` has, for each quantile, the (r, k) directions that its rows left undetermined.
    """

    predictor: Predictor
    response: Response
    estimates: Estimates
    nulls: Sequence[Array]
