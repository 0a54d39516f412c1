"""Turn the factors that a formula computes, such as ``C(age // 10)``, into derived columns.

Marginal effects can then set such a factor's level, and hold it while its variable changes.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeGuard

import pandas as pd

from cqreg._design.columns import Columns
from cqreg._design.encoder import Encoder
from cqreg._design.evaluation import aliased_frame, scope
from cqreg._design.links.across_rows import GuardedEncoder
from cqreg._design.links.rules import Written
from cqreg._design.sample import Sample
from cqreg._formula.syntax import alias
from cqreg._formula.terms import Factor, Term, TermList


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
