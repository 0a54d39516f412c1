"""Find the rows in which a term is missing, although it may deal with missing values itself.

The rules are R's. A missing value spreads through arithmetic, functions and comparisons, where
NumPy would answer ``NaN > 0`` with False. It stops at a function that tests for it or fills it,
and in the branch of a choice that is not taken.
"""

import ast
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Column, is_plainly_sound
from cqreg._design.evaluation import aliased_frame, scope
from cqreg._formula.terms import Factor, Term, label_columns
from cqreg._support.arrays import Mask

# Functions whose own result says whether a value is missing.
_HANDLERS = frozenset(
    (
        "isna", "isnull", "isnan", "notna", "notnull", "isfinite", "fillna", "nan_to_num",
        "combine_first", "fmax", "fmin", "ffill", "bfill", "interpolate", "replace", "to_numeric",
        "nansum", "nanmean", "nanmax", "nanmin", "fill_value", "na_value", "na",
    )
)  # fmt: skip
_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray, pd.Categorical)
_CHOICES = frozenset(("where", "mask", "select"))


def term_gaps(
    terms: Iterable[Term],
    series: Mapping[str, pd.Series],
    context: Mapping[str, object],
    rows: Mask,
) -> dict[str, Mask]:
    """For each column, the `rows` in which it leaves one of the terms without a value.

    A term that makes a value missing by itself, as ``x.where(x > 0)`` does, has its own entry.
    """
    gaps: dict[str, Mask] = {}
    missing: dict[str, Mask] = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        names = [name for name in factor.names if name in series]
        if factor.is_column and names and _is_plainly_whole(series[names[0]]):
            continue
        missing.update({n: cols.is_missing(series[n]) & rows for n in names if n not in missing})
        found = {name: missing[name] for name in names}
        if (unknown := _unknown_rows(factor, series, context, rows)) is not None:
            found = {name: gap & unknown for name, gap in found.items()}
            found[factor.label] = unknown & ~any_of(found.values(), len(rows))
        for name, gap in found.items():
            if gap.any():
                gaps[name] = gaps[name] | gap if name in gaps else gap
    return gaps


def _is_plainly_whole(column: pd.Series) -> bool:
    return column.dtype == np.float64 and is_plainly_sound(column.to_numpy())


def complete_rows(
    terms: Iterable[Term], series: Mapping[str, pd.Series], context: Mapping[str, object], n: int
) -> Mask:
    """The rows with a value in each factor that `series` can give, and in its other columns."""
    factors = [
        factor
        for term in terms
        for factor in term.factors
        if all(name in series or name in context or name == "np" for name in factor.names)
    ]
    read = {name for factor in factors for name in factor.names}
    factors += [Factor.column(name) for name in series if name not in read]
    gaps = term_gaps([Term(tuple(factors))], series, context, np.ones(n, bool))
    return ~any_of(gaps.values(), n)


def any_of(masks: Iterable[Mask], n: int) -> Mask:
    union = np.zeros(n, bool)
    for mask in masks:
        union |= mask
    return union


def term_column(series: pd.Series, name: str, *, labels: bool) -> Column:
    """A column for terms to read. Numbers with gaps stay numbers, so that they can be filled."""
    if not cols.is_missing(series).all():
        return cols.plain_with_gaps(series, name, labels=labels and not _gapped_integers(series))
    return np.full(len(series), np.nan)


def _gapped_integers(series: pd.Series) -> bool:
    return series.dtype.kind in "iu" and series.hasnans and not cols.is_long(series)


def _unknown_rows(
    factor: Factor, series: Mapping[str, pd.Series], context: Mapping[str, object], rows: Mask
) -> Mask | None:
    """None for a factor that is simply missing wherever one of its columns is."""
    if factor.is_column or not rows.any():
        return None
    tree = ast.parse(factor.code, mode="eval").body
    if not _mentions(tree, scope(context), _HANDLERS | _CHOICES) and not any(
        map(_tests_itself, ast.walk(tree))
    ):
        return None
    labels, n = label_columns([Term((factor,))]), int(rows.sum())
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            columns = {
                name: term_column(series[name][rows], name, labels=name in labels)
                for name in factor.names
                if name in series
            }
            frame = aliased_frame(list(columns), columns, n)
            found = _Tracer({**scope(context), **dict(frame.items())}, n).unknown(tree)
        except Exception:  # The full evaluation meets the same fault, and reports it.
            return None
    unknown = np.zeros(len(rows), bool)
    unknown[rows] = found
    return unknown


def _tests_itself(node: ast.AST) -> bool:
    """``x != x`` is an old way to ask whether x is missing."""
    return (
        isinstance(node, ast.Compare)
        and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        and ast.dump(node.left) == ast.dump(node.comparators[0])
    )


def _mentions(tree: ast.AST, names: Mapping[str, object], wanted: frozenset[str]) -> bool:
    return any(not wanted.isdisjoint(_words(node, names)) for node in ast.walk(tree))


def _words(node: ast.AST, names: Mapping[str, object]) -> Iterator[str]:
    """What a node is called, and for a function of the caller's, the names in its body."""
    if isinstance(node, ast.Attribute):
        yield node.attr
    elif isinstance(node, ast.keyword):
        yield node.arg or ""
    elif isinstance(node, ast.Name) and callable(function := names.get(node.id)):
        yield getattr(function, "__name__", "")
        package = str(getattr(function, "__module__", "")).partition(".")[0]
        if package not in ("cqreg", "formulaic", "numpy", "pandas", "scipy"):
            yield from _names_used(getattr(function, "__code__", None))


def _names_used(code: object) -> Iterator[str]:
    if isinstance(code, CodeType):
        yield from code.co_names
        for constant in code.co_consts:
            yield from _names_used(constant)


@dataclass(frozen=True)
class _Tracer:
    """Follows missing values through an expression on `n` rows."""

    names: dict[str, object]
    n: int

    def unknown(self, node: ast.expr) -> Mask:
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            return self._logic(node)
        if isinstance(node, ast.Lambda) or _tests_itself(node):
            return self._any([])
        if isinstance(node, ast.ListComp | ast.GeneratorExp):
            if _mentions(node, self.names, _HANDLERS):
                return self._is_missing(node)
            read = (n for n in ast.walk(node) if isinstance(n, ast.Name) and n.id in self.names)
            return self._any(read)
        if isinstance(node, ast.Name):
            return self._is_missing(node)
        return self._any(n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr))

    def _value(self, node: ast.expr) -> Any:
        return eval(compile(ast.Expression(node), "<formula>", "eval"), self.names)

    def _any(self, nodes: Iterable[ast.expr]) -> Mask:
        return any_of(map(self.unknown, nodes), self.n)

    def _is_missing(self, node: ast.expr) -> Mask:
        value = self._value(node)
        if cols.shape_of(value) != (self.n,):
            return self._any([])
        return cols.is_missing(value)

    def _truth(self, node: ast.expr) -> Mask:
        return np.broadcast_to(np.asarray(self._value(node), dtype=bool), self.n)

    def _branch(self, node: ast.expr | None) -> Mask:
        """A branch of a choice may be a missing constant, as in ``np.where(x > 0, x, np.nan)``."""
        if node is None or (np.ndim(value := self._value(node)) == 0 and pd.isna(value)):
            return np.ones(self.n, bool)
        return self.unknown(node)

    def _logic(self, node: ast.BinOp) -> Mask:
        """False settles "and", and True settles "or", whatever the other side is."""
        sides, settling = (node.left, node.right), isinstance(node.op, ast.BitOr)
        settled = (~self.unknown(side) & (self._truth(side) == settling) for side in sides)
        return self._any(sides) & ~any_of(settled, self.n)

    def _call(self, node: ast.Call) -> Mask:
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        name = node.func.attr if isinstance(node.func, ast.Attribute) else ""
        if isinstance(node.func, ast.Attribute) and isinstance(
            self._value(node.func.value), _ARRAYS
        ):
            if name in ("where", "mask"):
                branches: list[ast.expr | None] = [node.func.value, *arguments[1:2], None][:2]
                return self._choice([arguments[0]], branches[:: 1 if name == "where" else -1])
            arguments.insert(0, node.func.value)
        elif (function := self._value(node.func)) is np.where:
            return self._choice(arguments[:1], [*arguments[1:]])
        elif function is np.select:
            conditions, choices = (getattr(argument, "elts", []) for argument in arguments[:2])
            if conditions and choices:
                zero = ast.parse("0", mode="eval").body
                return self._choice(conditions, [*choices, *arguments[2:], zero])
        if self._handles(node):
            # A comparison within the argument has already hidden its missing values.
            hidden = (self.unknown(a) & ~self._is_missing(a) for a in arguments[:1])
            return self._is_missing(node) | any_of(hidden, self.n)
        if isinstance(node.func, ast.Attribute) and not cols.shape_of(self._value(node)):
            return self._any([])  # A summary, such as x.mean().
        return self._any([*arguments, node.func])

    def _handles(self, node: ast.Call) -> bool:
        """Whether the function deals with missing values, or one that is passed to it does."""
        passed = [a for a in node.args if isinstance(a, ast.Lambda | ast.Name | ast.Attribute)]
        parts = [node.func, *node.keywords, *passed]
        return any(
            _mentions(part, self.names, _HANDLERS)
            if isinstance(part, ast.Lambda)
            else not _HANDLERS.isdisjoint(_words(part, self.names))
            for part in parts
        )

    def _choice(self, conditions: list[ast.expr], branches: list[ast.expr | None]) -> Mask:
        """The first true condition picks its branch, and the next branch is for the other rows."""
        unknown = self._branch(branches[len(conditions)])
        for condition, branch in reversed(list(zip(conditions, branches, strict=False))):
            taken = np.where(self._truth(condition), self._branch(branch), unknown)
            unknown = self.unknown(condition) | taken
        return unknown
