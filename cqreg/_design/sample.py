"""Choose one common sample for every stage of a model."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import (
    FEW_LEVELS,
    Column,
    disguise_message,
    is_categorical,
    read_numbers,
    stack_of,
)
from cqreg._design.encoder import evaluate_column
from cqreg._design.gaps import any_of, term_column, term_gaps
from cqreg._design.names import refuse_unknown_derived, resolve_names
from cqreg._design.precision import hiding_a_constant
from cqreg._errors import DataError, FormulaError, SpecificationWarning, warn
from cqreg._formula.specification import ParsedSpecification, Specification
from cqreg._formula.syntax import written
from cqreg._formula.terms import Equation, Term, label_columns, names_in
from cqreg._support.arrays import Array, Mask
from cqreg._support.checks import choice, counted, listing

# How pandas marks the caller's variables in a condition.
_MARKED = re.compile(r"@\s*(\w+)")
# What takes a number for a code, and not for a quantity.
_READS_CODES = re.compile(r"==|!=|%|//|\.str\b|\b(isin|map|astype|hashed|replace|eq|ne)\(")
_FEW_CODES = 10
# The share of rows in which a condition must agree with the outcome's being seen.
_AGREEMENT = 0.8
# As in "(0.04)", "0.04-", "12 €" and "<5".
_DECORATED = r"\W{0,3}\d[\d.,'\s]*\W{0,3}"
# As in "12 kg", "USD 1.50" and Eurostat's "3.1 e".
_WITH_LETTERS = r"\W{0,3}\d[\d.,']*\s+[^\W\d]{1,4}\W?|\D{0,4}\d+[.,]\d[\d.,]*\D{0,4}"


@dataclass(frozen=True)
class Sample:
    """The columns that a model reads, on the rows that it uses.

    `context` has the caller's constants and functions that the formulas name. `rows` marks the
    sample within the caller's data, and `n_missing` counts the rows lost to missing values.
    `lost_only_to` counts those that lack nothing but a weight or a limit, by that column's name.
    `n_singletons` counts the rows dropped for being alone in an absorbed level. `left_out`
    has the `level_hashes` of the data's other rows for each factor, by its columns' names.
    A column keeps the missing values that the terms deal with.
    """

    columns: dict[str, Column]
    index: pd.Index
    context: dict[str, object]
    rows: Mask
    n_missing: int = 0
    lost_only_to: Mapping[str, int] = field(default_factory=dict)
    n_singletons: int = 0
    left_out: Mapping[tuple[str, ...], Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, keep: Mask) -> Sample:
        rows = self.rows.copy()
        rows[rows] = keep
        columns = {name: cols.take(column, keep) for name, column in self.columns.items()}
        left_out = {
            names: np.union1d(earlier, level_hashes([self.columns[n][~keep] for n in names]))
            for names, earlier in self.left_out.items()
        }
        return replace(self, columns=columns, index=self.index[keep], rows=rows, left_out=left_out)


def level_hashes(columns: Iterable[Column]) -> Array:
    """A number for each row's combination of labels, which can be saved where they may not be."""
    total: Array = np.zeros(1, np.uint64)
    for column in columns:
        if not len(column):
            return np.empty(0, np.int64)
        codes, labels = pd.factorize(column)
        labels = np.asarray(cols.plain(pd.Series(labels), "", labels=True))
        if labels.dtype.kind == "f":  # A column of integers becomes one of floats if it has gaps.
            whole = (labels == np.floor(labels)) & (np.abs(labels) < 2**63)
            labels = np.where(whole, np.where(whole, labels, 0).astype(int), labels.view(np.int64))
        hashes = np.append(pd.util.hash_array(labels, categorize=False), np.uint64(0))
        total = total * np.uint64(1_000_003) + hashes[codes]
    return total.view(np.int64)


def choose_sample(
    specification: Specification,
    parsed: ParsedSpecification,
    frame: pd.DataFrame,
    arguments: Mapping[str, pd.Series],
    subset: object,
    missing: str,
    namespace: Mapping[str, object],
) -> Sample:
    """`arguments` has the weights and limits that are columns, by their names in the sample."""
    choice("missing", missing, ("drop", "raise"))
    if not len(frame):
        raise DataError("The data has no rows.")
    refuse_unknown_derived(specification.derived or (), parsed, frame)
    series, context = resolve_names(parsed, frame, namespace)
    series.update(arguments)
    wanted = _subset(frame, subset, namespace)
    if specification.weights is not None:
        name = specification.weights
        wanted &= ~_zero_weights(series[name], name, wanted & ~cols.is_missing(series[name]))
    gaps = _gaps(parsed, series, arguments, specification.weights, context, wanted)
    lost = any_of(gaps.values(), len(frame))
    rows = wanted & ~lost
    counts = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
    if missing == "raise" and lost.any():
        raise DataError(f"Values are missing in {counts}. Fill them, or pass missing='drop'.")
    if not rows.any():
        cause = f"values are missing in {counts}" if counts else "subset or the weights keep none"
        raise DataError(f"No rows are left to fit: {cause}.")

    index = frame.index if rows.all() else frame.index[rows]
    columns = _columns(parsed, series, rows)
    for equation in filter(None, (parsed.equation, parsed.selection)):
        columns |= hiding_a_constant(equation, columns)
    lost_only_to = {}
    for name in arguments.keys() & gaps.keys() - set(names_in(parsed.terms)):
        others = any_of((gap for other, gap in gaps.items() if other != name), len(frame))
        if count := int((gaps[name] & ~others).sum()):
            lost_only_to[name] = count
    named = {factor.categorised for term in parsed.terms for factor in term.factors}
    factors = [(n,) for n, column in columns.items() if n in named or cols.is_categorical(column)]
    left_out = {
        names: np.unique(level_hashes(series[name].array[~rows] for name in names))
        for names in dict.fromkeys([*factors, *(term.names for term in parsed.absorbed)])
        if series.keys() >= set(names)
    }
    return Sample(columns, index, context, rows, int(lost.sum()), lost_only_to, 0, left_out)


def _columns(
    parsed: ParsedSpecification, series: Mapping[str, pd.Series], rows: Mask
) -> dict[str, Column]:
    factors = [factor for term in parsed.terms for factor in term.factors]
    whole = {factor.label for factor in factors if factor.is_column}
    computed = {n for f in factors if not (f.is_column or f.categorised) for n in f.names}
    categorised = {factor.categorised for factor in factors}
    compared = {name for f in factors if _READS_CODES.search(f.code) for name in f.names}
    labels, everything, columns = label_columns(parsed.terms), rows.all(), {}
    stacked = _stacked(parsed, series, rows)
    for name, column in series.items():
        if name in stacked:
            columns[name] = stacked[name]
            continue
        convert = term_column if name in computed else cols.plain_with_gaps
        column = column if everything else column[rows]
        if name in categorised:
            cols.warn_of_merged_codes(column, name)
        exact = name in labels or (name in compared and cols.floats_lose_codes(column))
        columns[name] = convert(column, name, labels=exact)
        if name in whole and cols.is_categorical(columns[name]):
            check_factor(columns[name], name, declared=cols.is_categorical(column.array))
    return columns


def _stacked(
    parsed: ParsedSpecification, series: Mapping[str, pd.Series], rows: Mask
) -> dict[str, Column]:
    """The regressors as their (k, n) design matrix, if they are all plain floats."""
    names = [term.label for term in parsed.equation.regressors if term.is_column]
    floats = [series[n].to_numpy() for n in names if n in series and series[n].dtype == np.float64]
    if not floats or len(floats) < len(parsed.equation.regressors) or not rows.all():
        return {}
    matrix = stack_of(floats, intercept=parsed.equation.intercept or bool(parsed.absorbed))
    return dict(zip(names, matrix, strict=True))


def _subset(frame: pd.DataFrame, subset: object, namespace: Mapping[str, object]) -> Mask:
    if subset is None:
        return np.ones(len(frame), bool)
    if isinstance(subset, str):
        marked = {name: namespace[name] for name in _MARKED.findall(subset) if name in namespace}
        try:
            subset = frame.eval(subset, local_dict=marked, global_dict={})
        except Exception as error:
            raise DataError(
                f"Cannot evaluate subset={subset!r}: {error}. Write a condition such as 'age > 30'."
            ) from None
    shape = cols.shape_of(subset)
    if isinstance(subset, pd.Series) or shape in ((len(frame),), (len(frame), 1)):
        mask = cols.argument_column(frame, subset, "subset")
        if pd.api.types.infer_dtype(mask) == "boolean":
            return np.array(mask.astype("boolean").fillna(False), dtype=bool)
    raise DataError(
        f"subset must be true or false for each of the data's {counted(len(frame), 'row')}. "
        "Give a condition such as 'female == 1' or data['age'] > 30."
    )


def _zero_weights(column: pd.Series, name: str, present: Mask) -> Mask:
    weights = np.ones(len(column))
    weights[present] = cols.as_numbers(cols.plain(column[present], name), name)
    if bad := np.count_nonzero((weights < 0) | np.isinf(weights)):
        raise DataError(
            f"The weights ({name}) are negative or infinite in {counted(bad, 'row')}. "
            "Weights must be zero or positive."
        )
    zero: Mask = weights == 0
    return zero


def _gaps(
    parsed: ParsedSpecification,
    series: Mapping[str, pd.Series],
    arguments: Iterable[str],
    weights: str | None,
    context: Mapping[str, object],
    wanted: Mask,
) -> dict[str, Mask]:
    """The `wanted` rows that lack a value, by name. Unselected ones need no outcome or limit."""
    terms, selected = (*parsed.terms, *map(Term.column, arguments)), {}
    if parsed.selection is not None:
        _check_selection_names(parsed, parsed.selection, series)
        rows = _selected(parsed, parsed.selection.outcome, series, context, wanted)
        selected = term_gaps(terms, series, context, rows)
        used = parsed.names_behind(parsed.selection.terms)
        behind = (term for name, term in (parsed.derived or {}).items() if name in used)
        terms = (*parsed.selection.terms, *behind, *map(Term.column, filter(None, [weights])))
    gaps = term_gaps(terms, series, context, wanted)
    for name, gap in selected.items():
        gaps[name] = gaps[name] | gap if name in gaps else gap
    return {name: gaps[name] for name in (*series, *gaps) if name in gaps}


def _selected(
    parsed: ParsedSpecification,
    flag: Term,
    series: Mapping[str, pd.Series],
    context: Mapping[str, object],
    wanted: Mask,
) -> Mask:
    """The `wanted` rows that are selected, or may be."""
    known = wanted & ~any_of(term_gaps([flag], series, context, wanted).values(), len(wanted))
    if not known.any():
        return wanted
    labels = label_columns((flag,))
    columns = {
        name: term_column(series[name][known], name, labels=name in labels)
        for name in flag.names
        if name in series
    }
    seen = _has_outcome(parsed.equation.outcome, series, known)
    values: Column = columns.get(flag.label)
    if cols.is_categorical(values) and values.categories.dtype.kind not in "fiub":
        raise coding_error(values, flag.label, seen)
    selected = wanted.copy()
    selected[known] = selection_flags(evaluate_column(flag, columns, context), flag.label, seen)
    return selected


def _has_outcome(outcome: Term, series: Mapping[str, pd.Series], rows: Mask) -> Mask:
    """An outcome that is not seen is stored as missing, or failing that as zero."""
    columns = [series[name][rows] for name in outcome.names if name in series]
    unseen = any_of(map(cols.is_missing, columns), int(rows.sum()))
    if not unseen.any():
        unseen = any_of((np.asarray(c.isin([0])) for c in columns), len(unseen))
    return ~unseen


def _check_selection_names(
    parsed: ParsedSpecification, selection: Equation, series: Mapping[str, pd.Series]
) -> None:
    flag, outcome = selection.outcome, parsed.equation.outcome
    computed = [name for name in flag.names if name in (parsed.derived or ())]
    if not series.keys() >= set(computed) or series.keys().isdisjoint(flag.names):
        raise FormulaError(
            f"The selection variable {flag.label!r} must be a column of the data, or a condition "
            "on columns, as in selection='I(hours > 0) ~ ...'."
        )
    own = series.keys() & outcome.names
    for term in selection.regressors:
        if own and own.issubset(term.names):
            raise FormulaError(
                f"The outcome {outcome.label!r} is seen only in selected rows, so it cannot "
                f"explain selection. Take {term.label!r} out of selection=."
            )


def selection_flags(values: Array, label: str, seen: Mask | None = None) -> Mask:
    """`seen` marks the rows that have an outcome, which shows what the codes mean."""
    if not np.all((values == 0) | (values == 1)):
        raise coding_error(values, label, seen)
    selected: Mask = values == 1
    return selected


def coding_error(values: Column, label: str, seen: Mask | None) -> DataError:
    text, values = is_categorical(values), np.asarray(values)
    codes = sorted(pd.unique(values).tolist(), key=str if text else None)
    shown = [repr(code).removesuffix(".0") for code in codes]
    name = label if label.endswith(")") else written(label)
    conditions = {} if text or not codes[0] <= 0 < codes[-1] else {"> 0": values > 0}
    if len(codes) <= _FEW_CODES:
        conditions |= {f"== {s}": values == c for s, c in zip(shown, codes, strict=True) if c != 0}
    if len(codes) > 2:
        conditions[f"!= {shown[0]}"] = values != codes[0]
        conditions[f"!= {shown[-1]}"] = values != codes[-1]
    if len(codes) == 2 and conditions.keys() >= {"> 0", "== 1"}:
        del conditions["> 0"]

    def example(condition: str) -> str:
        return f"selection={f'I({name} {condition}) ~ ...'!r}"

    advice = "A selection model needs both selected and unselected rows."
    if len(codes) > 1:
        agreement = {c: np.mean(rows == seen) for c, rows in conditions.items()}
        best = max(agreement, key=agreement.__getitem__)
        if seen is not None and not seen.all() and agreement[best] > _AGREEMENT:
            advice = f"Write {example(best)}, which matches the rows that have an outcome."
        else:
            choices = " or ".join(map(example, list(conditions)[: 2 if len(codes) == 2 else 1]))
            advice = f"Write the condition that marks the selected rows, as in {choices}."
    held = listing(code.strip("'") for code in shown[:4]) + (" and more" if len(codes) > 4 else "")
    return DataError(
        f"The selection variable {label!r} must be 1 where the outcome is seen and 0 elsewhere, "
        f"but it holds {held}. {advice}"
    )


def check_factor(levels: pd.Categorical, name: str, *, declared: bool) -> None:
    """Refuse what must be numbers, and warn of what may be.

    A column that is `declared` has the type 'category', which is taken at its word unless it has
    many levels that look like fractions.
    """
    text = pd.Series(levels.categories.astype(str).to_numpy(dtype=object), dtype=object).str.strip()
    readable = ~np.isnan(read_numbers(text.to_numpy()))
    numbers = readable | text.str.fullmatch(_DECORATED).to_numpy(dtype=bool)
    alike = numbers | text.str.fullmatch(_WITH_LETTERS).to_numpy(dtype=bool)
    if readable.all() or not alike.any():
        return
    many, marks = len(text) > FEW_LEVELS, ~text.str.contains(r"[^\W_]").to_numpy(dtype=bool)
    message = disguise_message(name, text[~readable].to_numpy())
    if declared:
        if many and numbers.mean() > 0.5 and text.str.contains(r"\d[.,]\d").mean() > 0.5:
            raise DataError(message)
    elif (many and numbers.mean() > 0.5) or (readable | marks).all():
        raise DataError(message)
    elif (
        (alike if many else numbers).mean() > 0.5
        or numbers[levels.codes].mean() > 0.5
        or (numbers.sum() > 1 and (~numbers).sum() == 1)
    ):
        warn(SpecificationWarning(f"{message} It is now used as {len(text):,} categories."))
