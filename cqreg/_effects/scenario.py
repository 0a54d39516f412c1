"""The sample's rows, as they are or with some variables held at other values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Column
from cqreg._design.limits import Limits
from cqreg._design.links.graph import Links, behind
from cqreg._design.links.rules import Fitted
from cqreg._design.new_data import constant_columns, factor_levels, like_sample
from cqreg._effects.predictor import Predictor, Rows, Shifts
from cqreg._effects.responses import Response
from cqreg._errors import CQRegError, SpecificationWarning, warn
from cqreg._formula.terms import Term, names_in
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.checks import listing, suggestion


@dataclass(frozen=True)
class Scenario:
    """The rows over which a response is averaged.

    With `pooled`, their regressors are averaged first. `altered` rows are not the sample's own.
    """

    predictor: Predictor
    response: Response
    rows: Rows
    pooled: bool = False
    altered: bool = False
    shifts: Shifts | None = None

    @classmethod
    def at(
        cls, predictor: Predictor, response: Response, at: object, among: Mask | None = None
    ) -> Scenario:
        """With `among`, which marks rows of the sample, only those count in averages."""
        predictor = predictor.with_factors_as_columns
        rows = predictor.sample_rows(response)
        if among is not None:
            rows = replace(rows, weights=rows.weights * among[rows.present])
        scenario = cls(predictor, response, rows, shifts=predictor.shifts(rows))
        if isinstance(at, Mapping):
            return scenario.setting(at)
        if not isinstance(at, str) or at not in ("overall", "mean"):
            raise CQRegError(f"at must be 'overall', 'mean' or a dict of values; got {at!r}.")
        return scenario.at_means() if at == "mean" else scenario

    @property
    def links(self) -> Links:
        return self.predictor.design.links

    @cached_property
    def columns(self) -> list[str]:
        """Those that the response's terms read."""
        return self.predictor.variables(self.response)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """What can be set freely: the variables behind the columns, and the factors and steps.

        Constants, dates, absorbed factors and multipliers that the data lacks stay as they are.
        """
        fixed = {*constant_columns(self.predictor.design), *self.dates, *self.links.unseen}
        fixed.update(self.absorbed)
        names: list[str] = []
        for column in self.columns:
            names += [*self.links.variables([column]), *[column] * self._has_own_effect(column)]
        return tuple(name for name in dict.fromkeys(names) if name not in fixed)

    def _has_own_effect(self, column: str) -> bool:
        """A slope leaves out a jump, so the jump's own effect counts nothing twice."""
        rule, design = self.links.rules.get(column), self.predictor.design
        if not (isinstance(rule, Fitted) and rule.is_step) or column in self.factors:
            return column in self.factors
        endogenous = design.variables(design.parsed.equation.endogenous)
        return set(endogenous).isdisjoint(self.links.variables([column]))

    @cached_property
    def dates(self) -> list[str]:
        numbers = (name for name in self.links.variables(self.columns) if name not in self.factors)
        return [name for name in numbers if self.observed(name).dtype.kind in "mM"]

    @property
    def absorbed(self) -> tuple[str, ...]:
        return names_in(self.predictor.design.parsed.absorbed)

    @cached_property
    def bins(self) -> list[str]:
        """The factors that are derived. They keep their levels unless a variable is set."""
        return [name for name in self.columns if name in self.factors and name in self.links.edges]

    def dummy_set(self, name: str) -> list[str]:
        """The dummies of the one factor that this is a level of, if there are several."""
        members = [each for each in self.links.dummy_set(name) if each in self.variables]
        return members if len(members) > 1 else []

    def is_exhaustive(self, dummies: list[str]) -> bool:
        """Whether every row has one of them, so that no level is left to be the base."""
        return bool(dummies) and bool(np.all(sum(1 * self.observed(n) for n in dummies) == 1))

    def base_dummy(self, name: str) -> str | None:
        """Where a factor has a dummy for every level, the first is the base of the others."""
        dummies = self.dummy_set(name)
        others = (other for other in dummies if other != name)
        return next(others) if self.is_exhaustive(dummies) else None

    @cached_property
    def factors(self) -> dict[str, pd.Index]:
        """Of the response's own terms: another formula may take a number as categories."""
        encoders = self.predictor.encoders(self.response)
        terms = (term for encoder in encoders for term in encoder.sources if term)
        return factor_levels(self.predictor.design, terms)

    @cached_property
    def levels(self) -> dict[str, pd.Index]:
        """The values of each factor and 0/1 variable."""
        levels = dict(self.factors)
        for name in {*self.variables, *self.columns} - levels.keys():
            column = self.observed(name)
            if column.dtype.kind in "fib" and ((column == 0) | (column == 1)).all():
                levels[name] = pd.Index(np.array([0, 1]).astype(column.dtype))
        return levels

    def base_level(self, name: str) -> object:
        """The level that the coefficients leave out, or else the first."""
        names = [
            column
            for encoder in self.predictor.encoders(self.response)
            for column, term in zip(encoder.names, encoder.sources, strict=True)
            if term and name in term.names
        ]
        levels = self.levels[name]
        return next((k for k in levels if not any(f"[T.{k}]" in n for n in names)), levels[0])

    def observed(self, name: str) -> Array:
        """A variable in the rows on which its equation was fitted, without its gaps."""
        design = self.predictor.design
        read = behind(design.regressors.encoder.variables, self.links.edges, derived_too=True)
        own = name in read or name not in design.whole.sample.columns
        column: Array = (design if own else design.whole).sample.columns[name]
        return column[~cols.is_missing(column)]

    def setting(self, values: Mapping[str, object], held: Collection[str] = ()) -> Scenario:
        """The same rows with some variables, or the control's rank, held at given values."""
        design, rows, changes = self.predictor.design, self.rows, {}
        for name, value in values.items():
            if name == "vrank" and self.predictor.fits:
                rows = replace(rows, vhat=self.predictor.held(value, np.ones(len(rows), bool)))
                continue
            self.require_variable(name, given=values)
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise CQRegError(f"Give one value for {name!r}; got {value!r}.")
            one = like_sample(design, name, pd.Series([value]), self.factors)
            changes[name] = one[np.zeros(len(rows), int)]
        rows = self.predictor.changed(rows, {**self._other_levels(changes), **changes}, held)
        return replace(self, rows=rows, altered=True)

    def _other_levels(self, changes: Mapping[str, Column]) -> dict[str, Column]:
        """A dummy that goes on turns its factor's others off. A row left with none takes one."""
        columns, others = self.rows.columns, {}
        for members in {tuple(self.dummy_set(name)) for name in changes}:
            rest = [name for name in members if name not in changes]
            if any(changes[name].any() for name in members if name in changes):
                others.update({name: np.zeros_like(columns[name]) for name in rest})
            elif rest and self.is_exhaustive([*members]):
                taken = sum(1 * columns[name] for name in rest[1:]) + np.zeros(len(self.rows))
                others[rest[0]] = (taken == 0).astype(columns[rest[0]].dtype)
        return others

    def at_means(self) -> Scenario:
        """Numeric variables and controls at their means; factors at their shares."""
        rows = self.rows
        numeric = (n for n in self.variables if n not in self.levels and n not in self.links.edges)
        means = {}
        for name in numeric:
            values = cols.as_numbers(rows.columns[name], name)
            known = ~np.isnan(values)
            means[name] = weighted.mean(values[known], rows.weights[known])
        vhat = np.outer(rows.vhat @ rows.weights / rows.weights.sum(), np.ones(len(rows)))
        shifts = self.shifts.pooled(rows.weights) if self.shifts else None
        pooled = replace(self, rows=replace(rows, vhat=vhat), pooled=True, shifts=shifts)
        return pooled.setting(means, self.bins)

    def require_variable(self, name: str, given: Collection[str] = ()) -> None:
        """A recognised column may be moved by itself: the user may know better than the data."""
        if name in self.variables:
            return
        if name in self.absorbed:
            raise CQRegError(
                f"{name!r} is absorbed, so it has no marginal effect and cannot be set. Its "
                "effects are in absorbed_effects, and predict takes rows at any of its levels."
            )
        if name in self.dates:
            raise CQRegError(f"{name!r} holds dates. To vary it, fit with a number, such as years.")
        if name not in self.links.rules:
            hint = suggestion(name, self.variables)
            raise CQRegError(f"{name!r} is not a variable of the model. {hint}")
        rule, design = self.links.rules[name], self.predictor.design
        sources = [each for each in self.links.variables([name]) if each not in self.links.unseen]
        endogenous = design.variables(design.parsed.equation.endogenous)
        if isinstance(rule, Fitted) and name in self.columns:
            if rule.curve.is_steps or set(sources) <= set(given):
                return
            if set(sources).isdisjoint(endogenous):
                text = f"{name!r} is a function of {listing(sources)}, but is moved here by itself."
                warn(SpecificationWarning(f"{text} Use {sources[0]!r} to move both."))
                return
        raise CQRegError(
            f"{name!r} is not a variable of the model. It is computed from {listing(sources)}: "
            "use that."
        )

    @cached_property
    def matrix(self) -> Array:
        return self._pooling(self._by_row)

    @cached_property
    def _by_row(self) -> Array:
        return self.predictor.matrix(self.rows, self.response)

    @cached_property
    def limits(self) -> Limits:
        limits = self.predictor.limits(self.rows, self.response)
        if not self.pooled:
            return limits
        weights = self.rows.weights
        return Limits(
            *(weighted.mean(c, weights) if isinstance(c, np.ndarray) else c for c in limits.bounds)
        )

    def _pooling(self, matrix: Array) -> Array:
        weights = self.rows.weights
        return (matrix @ weights / weights.sum())[:, None] if self.pooled else matrix

    @cached_property
    def _terms(self) -> list[tuple[str, Term | None]]:
        """Each regressor's name and term, in the order of the coefficients."""
        own, *others = self.predictor.encoders(self.response)
        encoders = own.pick(self.predictor.kept), *others
        return [pair for each in encoders for pair in zip(each.names, each.sources, strict=True)]

    def _changed(self, rows: Rows) -> set[str]:
        return {name for name, c in rows.columns.items() if c is not self.rows.columns.get(name)}

    def terms_changed(self, rows: Rows) -> Positions:
        """The regressors that read a column which has been replaced in these rows."""
        changed = self._changed(rows)
        return np.flatnonzero([bool(term and changed & {*term.names}) for _, term in self._terms])

    def terms_at(self, rows: Rows, at: Positions) -> Array:
        """Some regressors in these rows: (len(at), n), or (len(at), 1) if alike in all or pooled.

        Evaluating the whole formula for each variable would take the square of its length.
        """
        terms, own = [self._terms[k] for k in at], self.rows.columns
        if all(term and term.is_column and name == term.label for name, term in terms):
            plain = [cols.as_numbers(rows.columns[name], name) for name, _ in terms]
            return self._pooling(np.reshape(plain, (len(at), len(rows))))
        read = names_in(term for _, term in terms if term)
        factor = read[0] if len(read) == 1 and read[0] in self.factors else None
        if factor and ((values := np.asarray(rows.columns[factor])) == values[0]).all():
            for row in np.flatnonzero(np.asarray(own[factor]) == values[0])[:1]:
                return self._by_row[at, row, None]
        return self._pooling(self.predictor.matrix(rows, self.response)[at])
