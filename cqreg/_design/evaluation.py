"""Hand terms to formulaic, and turn whatever goes wrong there into cqreg's errors."""

from __future__ import annotations

import ast
import builtins
import math
import re
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import partial, update_wrapper
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._errors import DataError, FormulaError
from cqreg._formula.syntax import alias, unalias, written
from cqreg._formula.terms import AS_NUMBER, FILLED, Factor, Term, TermList
from cqreg._support.arrays import Array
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


def _as_number(value: Any) -> Any:
    return value * 1 if getattr(value, "dtype", None) == np.dtype(bool) else value


def _categories(values: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic 1.1 knows a date's level again only if it is a Timestamp."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "UO" and values.ndim == 1:
        values = pd.Series(values)  # pandas 2.2 garbles NumPy's text in formulaic's wrapper.
    dated = isinstance(values, pd.Series) and values.dtype.kind in "mM"
    return TRANSFORMS["C"](values.astype(object) if dated else values, *arguments, **options)


def fillna(column: Any, value: Any = None, **options: Any) -> Any:
    """Text is held as categories, which pandas would not fill with a new one."""
    if cols.is_categorical(getattr(column, "array", None)):
        known = column.cat.categories
        if not np.isscalar(value) or value not in known:
            if np.isscalar(value) and (column.cat.ordered or not known.is_monotonic_increasing):
                column = column.cat.add_categories(value) if column.hasnans else column
                return column.fillna(value, **options) if column.hasnans else column
            column = column.astype(object)
    return column.fillna(value, **options)


_OWN_FUNCTIONS = {
    "C": _categories,
    AS_NUMBER: _as_number,
    FILLED: fillna,
    # Predictions, derivatives and bootstrapped ranks step past the sample's range.
    "bs": update_wrapper(partial(TRANSFORMS["bs"], extrapolation="extend"), TRANSFORMS["bs"]),
}
_PROVIDED = {**vars(builtins), **TRANSFORMS, **_OWN_FUNCTIONS}
_PROVIDED_VALUES = {alias(name): value for name, value in _PROVIDED.items()}
# The filters are global, so bootstrap threads that changed them at once would leave them changed.
_WARNING_FILTERS = threading.RLock()


def is_provided(name: str) -> bool:
    """Whether a formula can use this name without the caller defining it."""
    return name in _PROVIDED


def scope(context: Mapping[str, object]) -> dict[str, object]:
    """What a factor's code can name besides columns: functions as they are, values by alias."""
    values = {alias(name): value for name, value in context.items()}
    functions = {name: value for name, value in context.items() if callable(value)}
    return {**TRANSFORMS, **_OWN_FUNCTIONS, **functions, **_PROVIDED_VALUES, **values}


def aliased_frame(variables: Sequence[str], columns: Columns, n: int) -> pd.DataFrame:
    return pd.DataFrame({alias(name): columns[name] for name in variables}, index=range(n))


def materialise_anew(
    terms: TermList, frame: pd.DataFrame, context: Mapping[str, object]
) -> tuple[ModelSpec, Array, list[Term | None], list[str]]:
    """The fitted specification and its (k, n) matrix, with each regressor's term and name."""
    translated: dict[FormulaicTerm, Term | None] = {}
    if terms.intercept:
        translated[FormulaicTerm([FormulaicFactor("1", eval_method="literal")])] = None
    for term in terms.terms:
        factors = (
            FormulaicFactor(factor.code, eval_method="lookup" if factor.is_column else "python")
            for factor in term.factors
        )
        translated[FormulaicTerm(factors)] = term
        for factor in term.factors:
            if factor.is_column and not cols.is_categorical(frame[factor.code].array):
                cols.as_numbers(frame[factor.code].to_numpy(), factor.label)
    unfitted = ModelSpec(formula=SimpleFormula(list(translated)), na_action="ignore")
    spec, matrix = materialise(unfitted, frame, context, terms.terms)
    sources, names = [], []
    for formulaic_term, positions in spec.term_indices.items():
        source = translated[formulaic_term]
        for name in (spec.column_names[k] for k in positions):
            for factor in source.factors if source else ():
                name = name.replace(factor.code, factor.label, 1)
            sources.append(source)
            names.append(name)
    return spec, matrix, sources, names


def materialise(
    spec: ModelSpec,
    frame: pd.DataFrame,
    context: Mapping[str, object],
    terms: Sequence[Term | None],
) -> tuple[ModelSpec, Array]:
    try:
        with _WARNING_FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            result = spec.get_model_matrix(frame, context=scope(context))
            if len(result) != len(frame):
                raise ValueError("A term does not give one value a row.")
            return result.model_spec, np.ascontiguousarray(result.to_numpy(dtype=float).T)
    except DataMismatchWarning as warning:
        levels = "".join(re.findall(r"{(.*)}", str(warning)))
        raise DataError(
            f"The data has a level that its factor does not know: {levels}. Add it to the "
            "levels of C(), or leave those rows out."
        ) from None
    except Exception as error:  # A formula runs the caller's code, which can raise anything.
        raise FormulaError(_failure(error, frame, terms)) from error


def _failure(error: Exception, frame: pd.DataFrame, terms: Sequence[Term | None]) -> str:
    """What went wrong, in the user's own names."""
    reason = unalias(str(error.__cause__ or error).partition("\n")[0]).rstrip(".")
    factors = [factor for term in terms if term for factor in term.factors]
    based = [factor for factor in factors if re.search(r"[Tt]reatment|SAS", factor.label)]
    if based and (base := re.match(r"Value `(.*)` for `\w+\.base`", str(error))):
        factor = next((factor for factor in based if base[1] in factor.label), based[0])
        message = f"The base level {base[1]} of {factor.label!r} is not in the sample. Name another"
        if not factor.categorised:
            return f"{message}."
        levels = frame[alias(factor.categorised)].drop_duplicates().sort_values()
        return f"{message}: {factor.categorised!r} has {', '.join(map(repr, levels[:12]))}."
    for factor in factors:
        if f"`{factor.code}`" in str(error):
            message = f"Cannot evaluate {factor.label!r}: {reason}."
            columns = (frame[alias(name)] for name in factor.names if alias(name) in frame)
            text = [unalias(c.name) for c in columns if cols.is_categorical(c.array)]
            if text and not factor.categorised:
                message += f" {text[0]!r} holds text or categories, not numbers."
            if "truth value" in reason:
                message += " Combine conditions with & and |, as in I((a > 0) & (b > 0))."
            return message
    return f"Cannot evaluate the formula: {reason}."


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
