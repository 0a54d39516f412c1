"""Compatibility only: the links that the first release followed, for the fits that it saved.

Its files hold no links, and their first stages are estimated again when they predict.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.encoder import is_usable
from cqreg._design.links.graph import Dependence, Links
from cqreg._design.links.rules import Rule
from cqreg._formula.specification import ParsedSpecification
from cqreg._formula.terms import unique
from cqreg._support.arrays import Array, Positions

# A few single-precision roundings, relative to the column's largest value.
_ROUNDING = 3e-6
_SCREENING_ROWS = 200
_VALUES_A_PARAMETER = 3
_TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "reciprocal": np.reciprocal,
}
# Simplest first. A number is the degree of a polynomial.
_SHAPES: tuple[int | str, ...] = (1, 2, *_TRANSFORMS, 3, 4)


@dataclass(frozen=True)
class _Basis:
    """Functions of the first source, and their products with the second if there is one."""

    sources: tuple[str, ...]
    shape: int | str
    centre: float
    spread: float

    def __call__(self, columns: Columns) -> Array:
        values = np.asarray(columns[self.sources[0]], dtype=float)
        with np.errstate(all="ignore"):
            if isinstance(self.shape, int):
                scaled = (values - self.centre) / self.spread
                basis = np.vander(scaled, self.shape + 1, increasing=True).T
            else:
                basis = np.array([np.ones(len(values)), _TRANSFORMS[self.shape](values)])
            for name in self.sources[1:]:
                basis = np.vstack([basis, basis * np.asarray(columns[name], dtype=float)])
        return basis


@dataclass(frozen=True)
class _Recognised:
    basis: _Basis
    coefficients: Array

    @property
    def sources(self) -> tuple[str, ...]:
        return self.basis.sources

    def __call__(self, columns: Columns, n: int) -> Array:
        with np.errstate(all="ignore"):
            values: Array = self.coefficients @ self.basis(columns)
        return values


def released_links(parsed: ParsedSpecification, columns: Columns, today: Links) -> Links:
    """The links that would be followed `today` become doubts, which marginal effects warn of."""
    rules = _released_rules(parsed, columns)
    doubts = {name: sources[0] for name, sources in today.edges.items() if name not in rules}
    return Links(rules, doubts=doubts, as_released=True)


def _released_rules(parsed: ParsedSpecification, columns: Columns) -> dict[str, Rule]:
    """Only functions of an endogenous variable were recognised, and none beside a statement."""
    equation, plain = parsed.equation, Dependence(columns, {})
    sources = plain.endogenous_variables(equation)
    if parsed.derived is not None or not sources:
        return {}
    first_stage = parsed.first_stage_exog.terms if parsed.first_stage_exog else ()
    candidates = plain.variables(equation.exogenous + equation.instruments + first_stage)
    return _recognise(sources, unique(candidates + sources), columns)


def _recognise(sources: Sequence[str], others: Sequence[str], columns: Columns) -> dict[str, Rule]:
    """Find the columns among `others` that are functions of one of `sources`.

    A function is a polynomial of degree 4 or less, a logarithm, exponential, square root or
    reciprocal, or one of those times another of the variables.
    """
    numeric = [name for name in unique((*sources, *others)) if _is_number(columns[name])]
    candidates = [n for n in others if n in numeric and cols.distinct(columns[n], 6) == 6]
    rules: dict[str, Rule] = {}
    if not candidates:
        return rules
    rows = _screening_rows([columns[name] for name in candidates])
    screen = {name: np.asarray(columns[name][rows], dtype=float) for name in numeric}
    varied = [name for name in sources if name in screen and len(np.unique(screen[name])) > 5]
    alone = [(source,) for source in varied]
    multiplied = [(source, other) for source in varied for other in screen if other != source]
    for choices in (alone, multiplied):
        for shape, used in product(_SHAPES, choices):
            if not rules.keys() & used:
                taken = {*rules, *used, *(name for rule in rules.values() for name in rule.sources)}
                basis = _Basis(used, shape, screen[used[0]].mean(), screen[used[0]].std())
                open_names = [name for name in candidates if name not in taken]
                rules.update(_matches(basis, open_names, screen, columns) if open_names else {})
    return rules


def _is_number(column: Column) -> bool:
    return not cols.is_categorical(column) and column.dtype.kind in "fib" and is_usable(column)


def _screening_rows(candidates: list[Array]) -> Positions:
    """A few rows that span each candidate, with enough of a sparse one's nonzero values."""
    n = len(candidates[0])
    spread = np.linspace(0, n - 1, min(n, _SCREENING_ROWS)).astype(np.int64)
    rows = [spread]
    for column in candidates:
        rows.append(np.array([column.argmin(), column.argmax()]))
        if np.count_nonzero(column[spread]) < len(spread) // 2:
            nonzero = np.flatnonzero(column)
            rows.append(nonzero[:: 1 + len(nonzero) // _SCREENING_ROWS])
    return np.unique(np.concatenate(rows))


def _matches(basis: _Basis, names: list[str], screen: Columns, columns: Columns) -> dict[str, Rule]:
    functions = basis(screen)
    lengths = np.abs(functions).max(axis=1)
    if not np.isfinite(lengths).all() or not lengths.all():
        return {}
    targets = np.array([screen[name] for name in names])
    solution = np.linalg.lstsq((functions / lengths[:, None]).T, targets.T, rcond=None)[0]
    solution = solution.T / lengths
    found: dict[str, Rule] = {}
    source = basis.sources[0]
    for name, coefficients, fit in zip(names, solution, solution @ functions, strict=True):
        if not _agree(screen[name], fit):
            continue
        rule = _Recognised(basis, coefficients)
        enough = _VALUES_A_PARAMETER * len(coefficients)
        varied = cols.distinct(columns[source][columns[name] != 0], enough) == enough
        shifted = {**screen, source: np.roll(screen[source], 1)}
        depends = not _agree(screen[name], rule(shifted, len(fit)))
        if varied and depends and _agree(columns[name], rule(columns, len(columns[name]))):
            found[name] = rule
    return found


def _agree(column: Array, values: Array) -> bool:
    tolerance = min(_ROUNDING * np.abs(column).max(), 1e-3 * column.std())
    return bool(np.abs(column - values).max() <= tolerance)
