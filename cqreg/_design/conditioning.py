"""The distinct variables behind a model's terms, which local fits condition on."""

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.design import Design
from cqreg._design.encoder import Encoder
from cqreg._formula.terms import Term, TermList
from cqreg._support.arrays import Array


def conditioning_variables(design: Design, terms: tuple[Term, ...]) -> Array:
    """(d, n): each variable, and each level of a factor.

    Squares and other derived columns stay out.
    """
    coordinates = [_coordinates(design, name, terms) for name in design.variables(terms)]
    return np.vstack([np.empty((0, design.nobs)), *coordinates])


def _coordinates(design: Design, name: str, terms: tuple[Term, ...]) -> Array:
    sample, column = design.sample, design.sample.columns[name]
    factors = {factor for term in terms for factor in term.factors if name in factor.names}
    if cols.is_categorical(column) or any(factor.categorised == name for factor in factors):
        codes = pd.factorize(column, sort=True, use_na_sentinel=False)[0]
        return np.asarray(np.arange(1, codes.max() + 1)[:, None] == codes, dtype=float)
    if len(factors) == 1 and set(next(iter(factors)).names) & sample.columns.keys() == {name}:
        # A variable that the model sees only as log(x), say, is measured on that scale.
        alone = TermList((Term(tuple(factors)),))
        matrix = Encoder.learn(alone, sample.columns, sample.context, design.nobs)[1]
        if len(matrix) == 1:
            return matrix
    values = cols.as_numbers(column, name)
    if (gaps := np.isnan(values)).any():  # The terms fill them, so a gap is a value of its own.
        return np.array(
            [np.where(gaps, values[~gaps].mean() if not gaps.all() else 0, values), gaps]
        )
    return values[None]
