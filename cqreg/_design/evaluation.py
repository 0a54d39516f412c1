"""Hand terms to formulaic, and turn whatever goes wrong there into cqreg's errors."""

from __future__ import annotations

import builtins
import re
import threading
import warnings
from collections.abc import Mapping, Sequence
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS

from cqreg._design import columns as cols
from cqreg._design.columns import Columns
from cqreg._errors import DataError, FormulaError
from cqreg._formula.syntax import alias, unalias
from cqreg._formula.terms import AS_NUMBER, FILLED, Term, TermList
from cqreg._support.arrays import Array


def _as_number(value: Any) -> Any:
    return value * 1 if getattr(value, "dtype", None) == np.dtype(bool) else value


def _categories(values: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic 1.1 knows a date's level again only if it is a Timestamp."""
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
