"""Give arrays names and roles, so that they follow the same path as a formula's columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import transposed_stack
from cqreg._errors import DataError
from cqreg._support.arrays import Array, is_constant
from cqreg._support.checks import counted
from cqreg._support.memory import require_memory

_PREFIXES = {
    "endog": "y",
    "exog": "x",
    "endogenous": "d",
    "instruments": "z",
    "selected": "selected",
    "selection_exog": "z",
}
# This many rows settle most comparisons of two columns.
_GLANCE = 64
_CACHE_BYTES = 2**20


class ArrayTable:
    """Collects array arguments into one frame. A pandas argument is aligned with the first."""

    def __init__(self, *arrays: object) -> None:
        if any(isinstance(array, str) for array in arrays):
            raise DataError(
                "A model's class takes arrays. For a formula, call the function of the same name "
                "or the class's from_formula, as in cqreg.cqiv('y ~ x', data)."
            )
        n = next(iter(cols.shape_of(arrays[0])), 0)
        labelled = [a for a in arrays if isinstance(a, pd.Series | pd.DataFrame)]
        fitting = [array.index for array in labelled if len(array) == n]
        self._rows = pd.DataFrame(index=fitting[0] if fitting else pd.RangeIndex(n))
        self._columns: dict[str, Array] = {}
        self._unlabelled: set[str] = set()

    @property
    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(dict(enumerate(self._columns.values())), self._rows.index, copy=False)
        frame.columns = pd.Index(self._columns, dtype=object)  # Quicker to search than strings.
        return frame

    def equation(
        self, endog: object, exog: object, endogenous: object = None, instruments: object = None
    ) -> dict[str, Any]:
        """Add the outcome equation's arrays; return the names in each role."""
        if (endogenous is None) != (instruments is None):
            raise DataError("Give both endogenous and instruments, or neither.")
        roles = {"outcome": self._add_one(endog, "endog"), "exogenous": self._add(exog, "exog")}
        if endogenous is not None:
            roles["endogenous"] = self._add(endogenous, "endogenous")
            roles["instruments"] = self._add(instruments, "instruments")
            roles["exogenous"] = [n for n in roles["exogenous"] if n not in roles["endogenous"]]
            if not roles["endogenous"]:
                raise DataError("endogenous has no column that varies. Give one, or pass None.")
        return roles

    def selection(self, selected: object, exog: object) -> dict[str, Any]:
        """Add the selection equation's arrays; return the names in each role."""
        regressors = self._add(exog, "selection_exog")
        return {"outcome": self._add_one(selected, "selected"), "exogenous": regressors}

    def _add_one(self, array: object, argument: str) -> str:
        names = self._add(array, argument)
        if len(names) != 1:
            raise DataError(f"{argument} must be one column; got {len(names)}.")
        return names[0]

    def _add(self, array: object, argument: str) -> list[str]:
        names, earlier = [], list(self._columns)
        for label, values in _labelled_columns(array, argument):
            column = self._on_rows(values, argument)
            constant = is_constant(column)
            if constant and argument in ("endogenous", "instruments"):
                continue  # A design matrix brings its own intercept.
            # The outcome equation's copy of a selection regressor may lack the unselected rows.
            partial = argument == "selection_exog"
            twins = (n for n in earlier if label in (n, None) or n in self._unlabelled)
            name = next((n for n in twins if _same(self._columns[n], column, partial)), None)
            if name is None:
                name = self._free_name(label, argument, constant)
                if label is None:
                    self._unlabelled.add(name)
            self._columns[name] = column
            names.append(name)
        return names

    def _on_rows(self, values: Any, argument: str) -> Array:
        n = len(self._rows)
        if len(values) < n or (len(values) > n and not isinstance(values, pd.Series)):
            raise DataError(
                f"{argument} has {counted(len(values), 'row')} where {n:,} are expected. Give "
                "every array one row an observation, with NaN for a value that is not seen."
            )
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
            return values
        column = cols.argument_column(self._rows, values, argument)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            return np.asarray(column)
        name = str(getattr(values, "name", None) or argument)
        numbers = cols.plain_with_gaps(column, name)
        if cols.is_categorical(numbers):
            raise DataError(
                f"{name!r} holds text or categories, and arrays must hold numbers. Make dummies "
                "with pandas.get_dummies(..., drop_first=True), or use a formula."
            )
        return np.asarray(numbers)

    def _free_name(self, label: str | None, argument: str, constant: bool) -> str:
        if label in self._columns:
            raise DataError(f"Two columns are both called {label!r}. Rename one, or take it out.")
        if label is not None:
            return label
        prefix = _PREFIXES[argument]
        names = [f"{prefix}{k}" for k in range(1, len(self._columns) + 2)]
        if argument in ("endog", "selected"):
            names.insert(0, prefix)
        elif constant:
            names.insert(0, "const")
        return next(name for name in names if name not in self._columns)


def _labelled_columns(array: Any, argument: str) -> list[tuple[str | None, Any]]:
    if array is None:
        return []
    array = getattr(array, "__wrapped__", array)  # formulaic's matrices are proxies.
    if isinstance(array, Mapping):
        array = cols.as_frame(array)
    elif hasattr(array, "to_pandas"):
        array = array.to_pandas()
    elif hasattr(array, "toarray"):
        require_memory(np.prod(array.shape), f"{argument} as a dense array", "Use fewer columns.")
        array = array.toarray()
    if isinstance(array, pd.Series):
        return [(_label(array.name), array)]
    if isinstance(array, pd.DataFrame):
        return [(_label(label), column) for label, column in array.items()]
    if len(shape := cols.shape_of(array)) not in (1, 2):
        raise DataError(f"{argument} must have one or two dimensions; got shape {shape}.")
    values = np.asarray(array)
    if np.ma.is_masked(array):
        values = np.where(array.mask, np.nan, values)
    columns = _transposed(values) if values.ndim == 2 else values[None]
    labels = getattr(getattr(array, "design_info", None), "column_names", [None] * len(columns))
    return list(zip(labels, columns, strict=True))


def _transposed(values: Array) -> Array:
    if values.flags.f_contiguous or values.nbytes < _CACHE_BYTES:
        return values.T
    return transposed_stack(values)


def _label(name: object) -> str | None:
    return name if isinstance(name, str) and name else None


def _same(earlier: Array, column: Array, partial: bool) -> bool:
    """Whether two columns hold the same numbers; with `partial`, wherever `earlier` has any."""
    if earlier.dtype.kind in "mM" or column.dtype.kind in "mM":
        return False
    if len(column) and abs(float(earlier[0]) - float(column[0])) > 0:
        return False
    for rows in (slice(_GLANCE), slice(None)):
        old, new = earlier[rows], column[rows]
        if not np.all((old == new) | (np.isnan(old) & (partial | np.isnan(new)))):
            return False
    return not np.isnan(earlier).all()
