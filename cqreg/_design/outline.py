"""Look at what a term's transform will be given, before the term is expanded into columns."""

from __future__ import annotations

import ast
import math
import warnings
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.evaluation import aliased_frame, scope
from cqreg._errors import DataError
from cqreg._formula.syntax import written
from cqreg._formula.terms import Factor, Term, TermList
from cqreg._support.checks import counted
from cqreg._support.memory import has_room, require_memory
from cqreg._support.traits import naming_models

# The design is held about this many times over during a fit.
_COPIES = 4
# The parameters that set each transform's width, in their order after the variable.
_SIZES: dict[str, tuple[str, ...]] = {
    "C": ("levels",),
    "hashed": ("levels",),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(("cc", "cr", "cs"), ("df", "knots")),
}
_RESCALINGS = ("center", "scale", "standardize")


@dataclass(frozen=True)
class Outline:
    """A factor's `width` in columns, which counts its levels if it is `categorical`.

    `inputs` are the numbers from which a transform learns its knots or its mean, and `gaps`
    counts the rows that an expression such as pandas.cut puts in no level.
    """

    width: int = 1
    categorical: bool = False
    inputs: Column = None
    gaps: int = 0

    @classmethod
    def of(cls, factor: Factor, columns: Columns, context: Mapping[str, object], n: int) -> Outline:
        if factor.is_column:
            column = columns[factor.label]
            return cls._levels(column) if cols.is_categorical(column) else cls()
        frame = aliased_frame([name for name in factor.names if name in columns], columns, n)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                return cls._of_code(factor.code, {**scope(context), **dict(frame.items())}, n)
        except Exception:  # The full evaluation meets the same fault, and reports it.
            return cls()

    @classmethod
    def _levels(cls, values: Column, stated: int = 0) -> Outline:
        """Each category gets a column, even if no row is in it."""
        levels = pd.Series(values)
        width = len(levels.cat.categories) if levels.dtype == "category" else levels.nunique()
        return cls(stated or width, categorical=True, gaps=int(levels.isna().sum()))

    @classmethod
    def _of_code(cls, code: str, names: dict[str, object], n: int) -> Outline:
        def value(node: ast.expr) -> Any:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), names)

        call = ast.parse(code, mode="eval").body
        # Inner calls come first, so that one that is too wide is never evaluated.
        for inner in reversed(list(ast.walk(call))[1:]):
            width = _stated_width(inner, value)
            if width >= max(n, 2) or not has_room(_COPIES * width * (n + width)):
                return cls(width)
        function = ast.unparse(call.func) if isinstance(call, ast.Call) else None
        if not isinstance(call, ast.Call) or function not in (*_SIZES, *_RESCALINGS):
            values = value(call)
            if np.ndim(values) == 2:
                return cls(values.shape[1])
            return cls._levels(values) if values.dtype.kind in "OU" else cls()
        values, width = value(call.args[0]), _stated_width(call, value)
        if function == "C":
            return cls._levels(values, width)
        if function == "hashed":
            return cls(max(width, 1))
        return cls(max(width, 1), inputs=np.asarray(values, dtype=float))


def _stated_width(node: ast.AST, value: Callable[[ast.expr], Any]) -> int:
    """The least number of columns that a transform's arguments ask for, or 0."""
    if not isinstance(node, ast.Call) or (function := ast.unparse(node.func)) not in _SIZES:
        return 0
    parameters = _SIZES[function]
    positional = [] if function == "C" else node.args[1:]  # C's second argument is its contrasts.
    sizes = [value(argument) for argument in positional[: len(parameters)]]
    for keyword in node.keywords:
        if keyword.arg is None:
            sizes += [size for name, size in value(keyword.value).items() if name in parameters]
        elif keyword.arg in parameters:
            sizes.append(value(keyword.value))
    counts = (len(size) if isinstance(size, Sized) else size for size in sizes)
    return max((int(count) for count in counts if isinstance(count, Integral)), default=0)


def check_size(terms: TermList, outlines: Mapping[Factor, Outline], n: int) -> None:
    """Refuse a design that is too wide for the memory or for the sample."""

    def width(term: Term) -> int:
        return math.prod(outlines[factor].width for factor in term.factors)

    if not terms.terms:
        return
    total, widest = sum(map(width, terms.terms)), max(terms.terms, key=width)
    advice = "Use fewer regressors or rows."
    if width(widest) > 1:
        advice = f"{widest.label!r} gives {width(widest):,} columns: use fewer, or take it out."
        if any(outlines[factor].categorical for factor in widest.factors):
            advice = (
                f"{widest.label!r} gives {width(widest):,} columns, one for each level: merge "
                "levels, use it as a number, or take it out."
            )
        names = [f.label if f.is_column else f.categorised for f in widest.factors]
        if all(names) and all(outlines[factor].categorical for factor in widest.factors):
            factor = "^".join(map(written, filter(None, names)))
            advice += naming_models(f" <absorbs> can absorb it, as in absorb={factor!r}.")
    job = f"A design of {counted(n, 'row')} and {counted(total, 'column')}"
    require_memory(_COPIES * total * (n + total), job, advice)
    if width(widest) >= max(n, 2):
        raise DataError(f"The sample has only {counted(n, 'row')}. {advice}")
