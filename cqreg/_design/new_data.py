"""Read other rows as the sample was read: the same types, levels and derived columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.absorbed import unseen_level
from cqreg._design.columns import Column, Columns
from cqreg._design.design import Design
from cqreg._design.gaps import complete_rows
from cqreg._design.links.rules import Rounding
from cqreg._design.sample import level_hashes
from cqreg._errors import DataError, FormulaError, SpecificationWarning, warn
from cqreg._formula.terms import Term
from cqreg._support.arrays import Array, Mask
from cqreg._support.checks import counted, listing, suggestion


def constant_columns(design: Design) -> dict[str, float]:
    """The data's own columns that serve as an intercept, as in a model built from arrays."""
    constants = {}
    equations = (design, design.selection, design.endogeneity)
    for block in (equation.regressors for equation in equations if equation is not None):
        if (k := block.intercept) is not None and block.names[k] in block.encoder.variables:
            constants[block.names[k]] = float(block.matrix[k, 0])
    return constants


def factor_levels(design: Design, terms: Iterable[Term]) -> dict[str, pd.Index]:
    """The levels of each variable that holds categories, or that the terms use as such."""
    factors = (factor for term in terms for factor in term.factors)
    named = {factor.categorised for factor in factors}
    outcome_side = design.variables(design.parsed.equation.regressors)
    levels = {}
    for name, column in design.whole.sample.columns.items():
        column = design.sample.columns[name] if name in outcome_side else column
        if name in named or cols.is_categorical(column):
            levels[name] = pd.Categorical(column).remove_unused_categories().categories
    return levels


def new_frame(design: Design, data: Any) -> pd.DataFrame:
    """Other rows as a frame. A model that was built from arrays takes arrays too."""
    equation, selection = design.specification.formula, design.specification.selection
    if isinstance(data, pd.Series) and any(name in design.sample.columns for name in data.index):
        data = data.to_frame().T.infer_objects()  # One row of a frame.
    if not isinstance(equation, Mapping) or _has_names(data):
        frame = cols.as_frame(data)
    elif not isinstance(data, tuple):
        frame = _named([data], [[*equation["exogenous"], *equation.get("endogenous", ())]])
    elif isinstance(selection, Mapping):
        frame = _named(data, [equation["exogenous"], selection["exogenous"]])
    else:
        roles = ("exogenous", "endogenous", "instruments")
        frame = _named(data, [equation[role] for role in roles if role in equation])
    for name, value in constant_columns(design).items():
        if not cols.has_column(frame, name):
            frame[name] = value
    return frame


def _has_names(data: Any) -> bool:
    if isinstance(data, pd.DataFrame):
        return any(isinstance(label, str) for label in data.columns)
    return isinstance(data, Mapping) or hasattr(data, "to_pandas")


def _named(arrays: Sequence[Any], roles: Sequence[Sequence[str]]) -> pd.DataFrame:
    """Each array holds the columns of one role: by position, unless it names them."""
    if len(arrays) > len(roles):
        raise DataError(f"This model takes {counted(len(roles), 'array')}. {_ARRAYS}")
    columns: dict[str, object] = {}
    for array, names in zip(arrays, roles, strict=False):
        if _has_names(array):
            columns.update({name: column.array for name, column in cols.as_frame(array).items()})
            continue
        names = getattr(getattr(array, "design_info", None), "column_names", names)
        values = np.asarray(array)
        if values.ndim < 2:
            values = values.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if values.shape[1:] != (len(names),):
            raise DataError(
                f"An array of shape {np.shape(array)} does not hold the "
                f"{counted(len(names), 'column')} {listing(names)}. {_ARRAYS}"
            )
        columns.update(zip(names, values.T, strict=True))
    frame = cols.as_frame(columns)
    labelled = [array for array in arrays if isinstance(array, pd.DataFrame | pd.Series)]
    return next((frame.set_axis(a.index) for a in labelled if len(a) == len(frame)), frame)


_ARRAYS = (
    "Give one array of the regressors, in the order of the coefficients, or a tuple as in the "
    "constructor: (exog, endogenous, instruments), or (exog, selection_exog)."
)


def read_rows(
    design: Design, frame: pd.DataFrame, names: Iterable[str], *, strict: bool = True
) -> tuple[dict[str, Column], Mask]:
    """The named columns on the rows that have them all, and which rows those are.

    A row counts as incomplete if its level was in the fit's data but not in its sample, or unless
    `strict`, if the fit has not seen its level at all.
    """
    given, computed = _sources(design, frame, list(names))
    series = {name: cols.named_column(frame, name) for name in given}
    levels = factor_levels(design, design.parsed.terms)
    complete = complete_rows(design.parsed.terms, series, design.sample.context, len(frame))
    outcome_side = set(design.variables(design.parsed.equation.regressors))
    for factor in (each for each in design.sample.left_out if series.keys() >= set(each)):
        sample = (design if outcome_side.issuperset(factor) else design.whole).sample
        if len(left_out := sample.left_out[factor]):
            lost = np.setdiff1d(left_out, level_hashes(sample.columns[name] for name in factor))
            complete &= ~np.isin(level_hashes(series[name].array for name in factor), lost)
    for name, column in series.items():
        if name in levels and not strict:
            complete &= (_codes(column, levels[name]) >= 0) | cols.is_missing(column)
    columns = {
        name: like_sample(design, name, column[complete], levels) for name, column in series.items()
    }
    for name, sources in design.links.edges.items():
        if name in computed:
            columns[name] = design.links.compute(name, columns, int(complete.sum()))
        elif strict and columns.keys() >= {name, *sources} and complete.any():
            _check_derived(design, name, columns)
    return columns, complete


def _sources(design: Design, frame: pd.DataFrame, names: list[str]) -> tuple[list[str], list[str]]:
    given, computed = [], []
    while names:
        name = names.pop(0)
        if cols.has_column(frame, name):
            given.append(name)
        elif _can_compute(design, frame, name):
            computed.append(name)
            names += design.links.edges[name]
        else:
            raise DataError(f"The data has no column {name!r}. {_advice(design, frame, name)}")
    return given, computed


def _can_compute(design: Design, frame: pd.DataFrame, name: str) -> bool:
    sources = design.links.edges.get(name)
    return sources is not None and all(
        cols.has_column(frame, source) or source not in design.links.unseen for source in sources
    )


def _advice(design: Design, frame: pd.DataFrame, name: str) -> str:
    first = design.endogeneity
    if name in (design.specification.left, design.specification.right):
        return "It is a censoring point: add it, or pass which='latent'."
    if first and name in {*first.regressors.encoder.variables} - {
        *design.regressors.encoder.variables
    }:
        return "The first stage needs it: add it, or hold the control fixed with vrank=0.5."
    if isinstance(design.specification.formula, Mapping):
        return _ARRAYS
    return suggestion(name, frame.columns).replace("Choose from", "It has")


def _codes(column: pd.Series, levels: pd.Index) -> Array:
    """Each value's place among the levels, by equality or else by its text; -1 if it has none."""
    if isinstance(levels, pd.DatetimeIndex) and levels.tz is None and column.dtype.kind == "M":
        column = pd.Series(cols.plain(column, ""))  # The sample holds zoned dates in UTC.
    if levels.dtype.kind != "f":
        cols.warn_of_merged_codes(column, str(column.name))
    values = pd.Index(column.astype(object), dtype=object)
    codes: Array = levels.astype(object).get_indexer(values)
    if (unmatched := codes < 0).any():
        codes[unmatched] = levels.astype(str).get_indexer(values[unmatched].astype(str))
    return codes


def like_sample(
    design: Design, name: str, column: pd.Series, levels: dict[str, pd.Index]
) -> Column:
    """A column in the type that the sample's has."""
    sample = design.sample.columns if name in design.sample.columns else design.whole.sample.columns
    if column.empty:
        return sample[name][:0]
    if not (present := ~cols.is_missing(column)).all():
        return cols.with_gaps(like_sample(design, name, column[present], levels), present)
    if name not in levels:
        kind = sample[name].dtype.kind
        values = cols.plain(column, name, labels=kind in "iu" and cols.is_long(column))
        if kind in "mM" or values.dtype.kind in "iu":
            return values
        numbers = cols.as_numbers(values, name)
        exact = numbers.astype(sample[name].dtype) if np.isfinite(numbers).all() else numbers
        return exact if np.array_equal(exact, numbers) else numbers
    codes = _codes(column, levels[name])
    if (codes < 0).any() and design.absorbed and name in design.absorbed.variables:
        raise unseen_level(name, pd.unique(column[codes < 0]))
    if (codes < 0).any():
        raise DataError(
            f"{name!r} has the level {listing(pd.unique(column[codes < 0]))}, which the fit has "
            f"not seen. Its levels are {listing(levels[name])}."
        )
    if cols.is_categorical(sample[name]):
        return pd.Categorical.from_codes(codes, levels[name], sample[name].ordered)
    return levels[name].to_numpy()[codes]


def _check_derived(design: Design, name: str, columns: Columns) -> None:
    rule, given = design.links.rules[name], columns[name]
    try:
        values = rule(columns, len(given))
    except FormulaError:  # The rule reads other rows, so it says nothing of these.
        return
    if cols.is_categorical(given):
        differs = np.asarray(values, object) != np.asarray(given, object)
    else:
        sample = np.asarray(design.sample.columns.get(name, given), float)
        differs = np.abs(1.0 * values - given) > max(0.05 * sample.std(), Rounding.of(sample).unit)
    if differs.any():
        warn(
            SpecificationWarning(
                f"{name!r} is a function of {listing(rule.sources)} in the sample, but not the "
                "same function in this data. It is used as given; leave it out to have it computed."
            )
        )
