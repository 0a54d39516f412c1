"""Evaluate terms on columns, and again later on other rows with the same knots and levels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from formulaic import ModelSpec

from cqreg._design import columns as cols
from cqreg._design.columns import LARGEST, Columns, as_stacked, is_plainly_sound
from cqreg._design.evaluation import (
    Outline,
    aliased_frame,
    check_size,
    materialise,
    materialise_anew,
)
from cqreg._errors import DataError, FormulaError
from cqreg._formula.pitfalls import LAG_ADVICE
from cqreg._formula.terms import Factor, Term, TermList, names_in
from cqreg._support.arrays import Array
from cqreg._support.checks import counted, listing

INTERCEPT = "Intercept"
_READS_NEIGHBOURS = re.compile(r"\b(lag|shift|diff|pct_change|rolling)\(")
_CAUSES = {
    "log(": ", as the logarithm of zero or of a negative number is",
    "sqrt(": ", as the root of a negative number is",
    ".map(": ", as a value that the mapping leaves out is",
    " / ": ", as a division by zero is",
}


class CollinearError(DataError):
    """The `related` columns explain each other. `terms` has the term of every column beside them.

    Without `terms`, `related` is a factor that has a single level.
    """

    def __init__(
        self, message: str, related: Sequence[str] = (), terms: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self.related, self.terms = related, terms or {}


@dataclass(frozen=True)
class Encoder:
    """Maps columns to a design matrix. `sources` has each matrix row's term; None is 1.

    `computed_factors` are the expressions that give categories, such as ``pd.cut(x, bins)``.
    """

    names: tuple[str, ...]
    sources: tuple[Term | None, ...]
    context: Mapping[str, object]
    _variables: tuple[str, ...]
    _spec: ModelSpec | None
    _picked: tuple[int, ...]
    computed_factors: tuple[Factor, ...]

    @classmethod
    def learn(
        cls, terms: TermList, columns: Columns, context: Mapping[str, object], n: int
    ) -> tuple[Encoder, Array]:
        """Evaluate for the first time, which fixes the state of every transform."""
        factors = dict.fromkeys(factor for term in terms.terms for factor in term.factors)
        outlines = {factor: Outline.of(factor, columns, context, n) for factor in factors}
        _check_terms(terms, outlines, n)
        variables = tuple(name for name in names_in(terms.terms) if name in columns)
        spec, matrix = None, None
        sources: list[Term | None] = [None, *terms.terms] if terms.intercept else [*terms.terms]
        names = [INTERCEPT if term is None else term.label for term in sources]
        if not all(t.is_column and not cols.is_categorical(columns[t.label]) for t in terms.terms):
            frame = aliased_frame(variables, columns, n)
            spec, matrix, sources, names = materialise_anew(terms, frame, context)
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise FormulaError(
                f"Two terms would both be called {listing(twice)}. Rename that column in the data."
            )
        everything = tuple(range(len(names)))
        computed = tuple(
            factor
            for factor, outline in outlines.items()
            if outline.categorical and not (factor.is_column or factor.categorised)
        )
        encoder = cls(tuple(names), tuple(sources), context, variables, spec, everything, computed)
        matrix = encoder.encode(columns, n) if matrix is None else matrix
        require_finite(matrix, encoder.names)
        return encoder, matrix

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that `encode` reads."""
        return self._variables

    def pick(self, positions: Sequence[int] | Array) -> Encoder:
        """An encoder of only these matrix rows, in this order."""
        return replace(
            self,
            names=tuple(self.names[k] for k in positions),
            sources=tuple(self.sources[k] for k in positions),
            _picked=tuple(self._picked[k] for k in positions),
        )

    def with_factors(self, swaps: Mapping[Factor, Factor], sample: Columns) -> Encoder | None:
        """The same rows, with some factors computed otherwise. None if their names change."""
        terms = tuple(
            Term(tuple(swaps.get(factor, factor) for factor in term.factors))
            for term in dict.fromkeys(filter(None, self.sources))
        )
        n = len(next(iter(sample.values())))
        for intercept in (None in self.sources, None not in self.sources):
            again = Encoder.learn(TermList(terms, intercept), sample, self.context, n)[0]
            if set(self.names) <= set(again.names):
                return again.pick([again.names.index(name) for name in self.names])
        return None

    def encode(self, columns: Columns, n: int) -> Array:
        for factor in self.computed_factors:
            _require_levels(factor, Outline.of(factor, columns, self.context, n))
        if self._spec is not None:
            frame = aliased_frame(self._variables, columns, n)
            whole = materialise(self._spec, frame, self.context, self.sources)[1]
            return whole[list(self._picked)]
        intercept = self.sources[:1] == (None,)
        own = [term and columns[term.label] for term in self.sources[intercept:]]
        if (stacked := as_stacked(own, intercept=intercept)) is not None:
            return stacked
        matrix = np.empty((len(self.names), n))
        for row, term in zip(matrix, self.sources, strict=True):
            row[:] = 1.0 if term is None else cols.as_numbers(columns[term.label], term.label)
        return matrix


def evaluate_column(term: Term, columns: Columns, context: Mapping[str, object]) -> Array:
    """A term that must be one column of numbers, such as the outcome."""
    if term.is_column:
        values = cols.as_numbers(columns[term.label], term.label)
        require_finite(values[None], (term.label,))
        return values
    n = len(next(iter(columns.values()), ()))
    matrix = Encoder.learn(TermList((term,)), columns, context, n)[1]
    if len(matrix) != 1:
        raise FormulaError(
            f"{term.label!r} must be one column of numbers, but gives {len(matrix)}."
        )
    return np.asarray(matrix[0])


def is_usable(values: Array) -> bool:
    """Whether every value is finite, and small enough to be squared."""
    if not values.size or is_plainly_sound(values):
        return True
    return bool(values.min() > -LARGEST and values.max() < LARGEST)


def require_finite(matrix: Array, names: Sequence[str]) -> None:
    if is_usable(matrix):
        return
    for name, row in zip(names, matrix, strict=True):
        if is_usable(row):
            continue
        if count := np.count_nonzero(~np.isfinite(row)):
            raise DataError(_undefined(name, counted(count, "row")))
        raise DataError(
            f"{name!r} reaches {row[np.abs(row).argmax()]:.3g}, which is too large to compute "
            "with. Rescale it, or if that is a code for a missing value, make it NaN."
        )


def _undefined(name: str, rows: str) -> str:
    if _READS_NEIGHBOURS.search(name):
        return f"{name!r} reads neighbouring rows, and has no value in {rows}. {LAG_ADVICE}"
    cause = next((cause for mark, cause in _CAUSES.items() if mark in name), "")
    fix = "Change the term" if "(" in name else "Make those values NaN"
    return (
        f"{name!r} is infinite or undefined in {rows}{cause}. {fix}, or leave those rows out "
        "with subset=."
    )


def _require_levels(factor: Factor, outline: Outline) -> None:
    """formulaic would silently count a row without a level in the base level."""
    if outline.gaps:
        raise DataError(
            f"{factor.label!r} gives no level to {counted(outline.gaps, 'row')}. Make it cover "
            "every value, or leave those rows out."
        )


def _check_terms(terms: TermList, outlines: Mapping[Factor, Outline], n: int) -> None:
    for factor, outline in outlines.items():
        _require_levels(factor, outline)
        if outline.categorical and outline.width < 2 and terms.intercept:
            raise CollinearError(
                f"{factor.label!r} is constant in the sample. Take it out of the formula.",
                [factor.label],
            )
        if outline.inputs is not None:  # One bad value would spoil every row of a transform.
            require_finite(outline.inputs.reshape(1, -1), (factor.label,))
    check_size(terms, outlines, n)
