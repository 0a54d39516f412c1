"""The links that need no search: those that `derived=` states, and the formula's own factors.

The factors that a formula computes, such as ``C(age // 10)``, become derived columns. Marginal
effects can then set such a factor's level, and hold it while its variable changes.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Columns
from cqreg._design.encoder import Encoder
from cqreg._design.evaluation import aliased_frame, scope
from cqreg._design.links.across_rows import GuardedEncoder
from cqreg._design.links.rules import Rule, Written
from cqreg._design.sample import Sample
from cqreg._errors import DataError, FormulaError
from cqreg._formula.syntax import alias
from cqreg._formula.terms import Factor, Term, TermList
from cqreg._support.arrays import Array

_ROUNDING = 3e-6


@dataclass(frozen=True)
class Stated:
    expression: GuardedEncoder

    @property
    def sources(self) -> tuple[str, ...]:
        return self.expression.encoder.variables

    def __call__(self, columns: Columns, n: int) -> Array:
        values: Array = self.expression.encode(columns, n)[0]
        return values


def stated_rules(expressions: Mapping[str, Term], sample: Sample) -> tuple[dict[str, Rule], Sample]:
    """Check each statement against the data, and compute the columns that the data lacks."""
    rules: dict[str, Rule] = {}
    columns, waiting = dict(sample.columns), dict(expressions)
    while waiting:
        name = next((k for k, term in waiting.items() if not waiting.keys() & term.names), None)
        if name is None:
            raise FormulaError(f"derived defines {next(iter(waiting))!r} in terms of itself.")
        term = waiting.pop(name)
        encoder, (values, *more) = Encoder.learn(
            TermList((term,)), columns, sample.context, len(sample)
        )
        if more:
            raise FormulaError(
                f"derived must give {name!r} one number a row, but {term.label[2:-1]} gives "
                f"{len(more) + 1} columns. Write such a term in the formula itself."
            )
        given = cols.as_numbers(columns.setdefault(name, values), name)
        # Stated columns may have been rounded for display, so only gross errors are refused.
        if np.abs(given - values).max() > 0.05 * values.std() + _ROUNDING * np.abs(values).max():
            worst = np.abs(given - values).argmax()
            raise DataError(
                f"derived says that {name!r} is {term.label[2:-1]}, but in one row the column is "
                f"{given[worst]:g} and the expression {values[worst]:g}. Correct one of them."
            )
        rules[name] = Stated(GuardedEncoder(encoder, columns, name))
    return rules, replace(sample, columns=columns)


def as_columns(
    factors: Iterable[Factor], sample: Sample
) -> tuple[dict[str, Written], dict[str, pd.Categorical]]:
    """Each factor's rule, and its values on the sample, by its label."""
    rules, found, columns, n = {}, {}, sample.columns, len(sample)
    for factor in factors:
        call = ast.parse(factor.code, mode="eval").body
        code = ast.unparse(call.args[0] if _is_c(call) else call)
        frame = aliased_frame([name for name in factor.names if name in columns], columns, n)
        values = eval(code, {**scope(sample.context), **dict(frame.items())})
        found[factor.label] = values = pd.Categorical(values).remove_unused_categories()
        terms = TermList((Term((replace(factor, code=f"C({code})"),)),))
        dummies, matrix = Encoder.learn(terms, columns, sample.context, n)
        levels = values[matrix.argmax(axis=1)]
        rules[factor.label] = Written(GuardedEncoder(dummies, columns), levels)
    return rules, found


def reading_columns(
    encoder: Encoder, factors: Iterable[Factor], columns: Columns
) -> Encoder | None:
    """The same regressors, with each of the factors read from the column named by its label."""
    return encoder.with_factors({factor: _reading(factor) for factor in factors}, columns)


def _is_c(node: ast.expr) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "C"


def _reading(factor: Factor) -> Factor:
    call = ast.parse(factor.code, mode="eval").body
    if not _is_c(call):
        return Factor.column(factor.label)
    call.args[0] = ast.Name(alias(factor.label), ast.Load())
    # A factor whose one name is its label would count as a plain column, and lose its contrasts.
    return Factor(ast.unparse(call), factor.label, (factor.label,) * 2, ("C",), factor.label)
