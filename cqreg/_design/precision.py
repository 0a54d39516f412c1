"""Judge collinearity up to the precision in which the columns were stored.

Stata keeps about seven digits by default, so shares that add to one do so only to 1e-8. Each
column is moved by as much as its rounding could have, and the terms are evaluated again. A
combination of terms is taken for zero if it is not much larger than what that does to it. Powers
of one column move together, so a polynomial is never refused for its variable's rounding.
"""

import math
from contextlib import suppress

import numpy as np

from cqreg._design.columns import Column, Columns
from cqreg._design.encoder import INTERCEPT, Encoder, is_usable
from cqreg._errors import CQRegError
from cqreg._formula.terms import Equation, TermList, label_columns
from cqreg._solvers.whitening import Factor, factorise, gram, inverse_of
from cqreg._support.arrays import Array, is_constant

# No rounding moves a term by this share of its size. A larger change is a jump, as of I(x > 0).
_LARGEST_ERROR = 1e-4
# Single precision is printed with so many digits. Fewer are a measurement's own.
_PRINTED_DIGITS = range(6, 10)
_GLANCE = 200


def factorise_stored(
    encoder: Encoder, columns: Columns, matrix: Array, within: Array, weights: Array
) -> Factor:
    """Factorise `within`: the (k, n) `matrix` that `encoder` makes, less any absorbed effects."""
    factor = factorise(within, weights)
    sizes = np.linalg.norm(factor.upper, axis=0)
    if within is not matrix:
        sizes = np.sqrt(np.einsum("ij,ij->i", matrix, matrix) / len(weights))[factor.kept]
    if not (sizes @ np.abs(inverse_of(factor.upper))).max(initial=0) * _LARGEST_ERROR > 1:
        return factor
    random, n = np.random.default_rng(0), len(weights)
    numbers = set(encoder.variables) - label_columns(filter(None, encoder.sources))
    moved = {
        name: column + unit * random.uniform(-0.5, 0.5, n)
        for name, column in columns.items()
        if name in numbers and (unit := last_place(column)) is not None
    }
    if moved:
        with suppress(CQRegError):  # A moved value may fall outside the bins of a factor.
            errors = encoder.encode({**columns, **moved}, n) - matrix
            errors[~(np.abs(errors) < _LARGEST_ERROR * np.abs(matrix).max(axis=1)[:, None])] = 0
            return factorise(within, weights, gram(errors, weights) / weights.sum())
    return factor


def hiding_a_constant(equation: Equation, columns: Columns) -> dict[str, Column]:
    """Rounded shares that stand for an intercept, made to add up exactly as estimators expect."""
    terms = () if equation.intercept or INTERCEPT in columns else equation.regressors
    own = {t: columns[t.label] for t in terms if isinstance(columns.get(t.label), np.ndarray)}
    own = {term: column for term, column in own.items() if column.dtype.kind == "f"}
    if any(map(is_constant, own.values())) or all(last_place(c) is None for c in own.values()):
        return {}
    if not all(map(is_usable, own.values())):
        return {}
    n = len(next(iter(own.values())))
    encoder, matrix = Encoder.learn(TermList(tuple(own), True), columns, {}, n)
    null = factorise_stored(encoder, columns, matrix, matrix, np.ones(n)).null
    return {
        encoder.names[k]: matrix[k] - relation @ matrix
        for relation in null[null[:, 0] != 0]
        for k in np.flatnonzero(relation)[-1:]
        if last_place(matrix[k]) is not None
    }


def last_place(column: Column) -> Array | None:
    """The unit to which each value was rounded. None if the column is exact or in double."""
    if column.dtype != np.float64 or any(map(_needs_double, column[:3].tolist())):
        return None
    values = np.abs(column[np.isfinite(column) & (column != 0)])
    whole = (values == np.floor(values)).all()
    if whole and values.max(initial=0) < 2**24:
        return None
    with np.errstate(all="ignore"):
        spacing = np.spacing(np.abs(column).astype(np.float32)) * (column != 0)
        some = values[:: 1 + len(values) // _GLANCE]
        if ((single := some.astype(np.float32)) == some).all():
            # Halves and quarters fit too, but leave the last bits unused.
            return spacing if (single.view(np.int32) & 0xFF).any() else None
        digits = max(np.format_float_scientific(value).index("e") - 1 for value in some)
        if whole or digits not in _PRINTED_DIGITS:
            return None
        printed = 10 ** (np.floor(np.log10(np.abs(column))) + 1 - digits)
    from_single = all(float(str(short)) == value for short, value in zip(single, some, strict=True))
    return np.asarray(np.maximum(printed, spacing * from_single))


def _needs_double(value: float) -> bool:
    """Whether it has over 24 bits and over nine digits. Most columns show that at first sight."""
    return bool(math.frexp(value)[0] * 2**24 % 1 > 0 and value != float(f"{value:.9g}"))
