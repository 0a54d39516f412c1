"""Turn the caller's data, in whatever types it comes, into plain columns.

Plain numeric regressors are kept in one (k, n) matrix, which then serves as the design too. On
large samples, copying takes longer than fitting. This way the caller's data is copied once.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cqreg._errors import DataError, SpecificationWarning, warn
from cqreg._formula.syntax import written
from cqreg._support.arrays import Array, Mask, blocks
from cqreg._support.checks import counted, listing, suggestion

# A NumPy array of numbers, booleans or dates, or a pandas Categorical.
Column: TypeAlias = Any
Columns: TypeAlias = Mapping[str, Column]
# Text with more distinct values than this is checked for being numbers in disguise.
FEW_LEVELS = 20
# Double precision cannot tell whole numbers apart from here on.
_LONG = 2**53
_MISSING_MARKS = frozenset(("", ".", "-", "na", "n/a", "#n/a", "nan", "none", "null", "<na>"))
# Sums of squares overflow beyond this.
LARGEST = 1e140


def as_frame(data: object) -> pd.DataFrame:
    """A pandas frame that shares the caller's values but not its labels."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
        if frame.columns.nlevels == 1 and frame.columns.inferred_type != "string":
            frame.columns = frame.columns.map(str)
        return frame
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        try:
            return _with_long_integers(data.to_pandas(), data)
        except ImportError:  # polars converts through pyarrow.
            return as_frame(data.to_dict(as_series=False))  # type: ignore[attr-defined]
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            scalars = isinstance(data, Mapping) and all(np.isscalar(v) for v in data.values())
            return (
                pd.DataFrame([data]) if scalars else _with_long_integers(pd.DataFrame(data), data)
            )
        except ValueError as error:
            raise DataError(f"The columns of data do not form a table: {error}") from None
    advice = "Convert it with pandas.DataFrame."
    if isinstance(data, str) and "~" in data:
        advice = "The formula comes first, and then the data."
    elif isinstance(data, str | PathLike):
        advice = "To read a file, use cqreg.read_data(path)."
    elif hasattr(data, "collect"):
        advice = "Call its .collect() first."
    raise DataError(
        f"data must be a data frame or a dict of columns; got {type(data).__name__}. {advice}"
    )


def _with_long_integers(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """pandas makes floats of integers with gaps. Take the long ones from the `source` again."""
    for name in frame.columns[frame.dtypes == np.float64]:
        values = source[name]
        typed = isinstance(values, np.ndarray | pd.Series) or np.isscalar(values)
        if not typed and is_long(frame[name]):
            listed = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
            frame[name] = pd.Series(listed, frame.index, object)
    return frame


def is_long(values: Column) -> bool:
    """Whether there are numbers so large that neighbouring integers would share a float."""
    if values.dtype.kind not in "iufO" or not len(values):
        return False
    with suppress(TypeError, ValueError, ArithmeticError):  # Text and other labels.
        present = pd.Series(values).dropna() if values.dtype == object else values
        return bool(_LONG <= max(present.max(), -int(present.min())) < np.inf)
    return False


def has_column(frame: pd.DataFrame, name: str) -> bool:
    return name in frame.columns or name in frame.index.names


def named_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column, or failing that a level of the index."""
    if name not in frame.columns:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data has several columns called {name!r}. Rename all but one.")
    return column


def argument_column(frame: pd.DataFrame, value: Any, argument: str) -> pd.Series:
    """The column that an argument such as `weights` names or holds. A Series is aligned."""
    if isinstance(value, str):
        if not has_column(frame, value):
            hint = suggestion(value, frame.columns)
            raise DataError(f"{argument}={value!r} is not a column of the data. {hint}")
        return named_column(frame, value)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    elif isinstance(value, np.ndarray) and value.shape[1:] == (1,):
        value = value.reshape(-1)
    if isinstance(value, pd.Series):
        value = _aligned(value, frame.index, argument)
    if (shape := shape_of(value)) != (len(frame),):
        raise DataError(
            f"{argument} must be one column's name, or hold one value for each of the data's "
            f"{counted(len(frame), 'row')}; got shape {shape}."
        )
    values = value.array if isinstance(value, pd.Series) else value
    values = values if isinstance(values, list | np.ndarray) else pd.array(values)
    column = pd.Series(values)
    return (
        pd.Series(values, dtype=object) if isinstance(values, list) and is_long(column) else column
    )


def _aligned(series: pd.Series, index: pd.Index, argument: str) -> pd.Series:
    """Rows match by label; by position only where one side has no labels of its own."""
    if series.index.equals(index):
        return series
    comparable = series.index.is_unique and series.index.nlevels == index.nlevels
    if comparable and index.isin(series.index).all():
        return series.reindex(index)
    positions = pd.RangeIndex(len(index))
    if len(series) == len(index) and not (
        positions.equals(index) or positions.equals(series.index)
    ):
        raise DataError(
            f"The index of {argument} differs from the data's, so their rows cannot be matched. "
            "Give both the same index, or pass .to_numpy() if the rows are in the same order."
        )
    return series


def shape_of(value: Any) -> tuple[int, ...]:
    """An array's shape. A ragged list has none."""
    try:
        return tuple(np.shape(value))
    except ValueError:
        return ()


def is_categorical(column: Column) -> bool:
    return isinstance(column, pd.Categorical)


def is_missing(column: Column) -> Mask:
    if isinstance(column, pd.Series) and column.dtype == np.float64:
        return np.asarray(np.isnan(column.to_numpy()))
    return np.asarray(pd.isna(column.array if isinstance(column, pd.Series) else column))


def plain(series: pd.Series, name: str, *, labels: bool = False) -> Column:
    """A copy of a column without missing values. With `labels`, codes are left as they are."""
    dtype = series.dtype
    if dtype.kind in "fiub":
        exact = dtype.kind == "b" or (labels and dtype.kind != "f")
        whole = (
            np.uint64 if dtype.kind == "u" and len(series) and int(series.max()) >> 63 else np.int64
        )
        target = (bool if dtype.kind == "b" else whole) if exact else np.float64
        return series.to_numpy(dtype=target, copy=True)
    if dtype.kind in "mM":
        return series.to_numpy(dtype=f"{dtype.kind}8[ns]")
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Categorical(series.array).remove_unused_categories()
        if not labels:
            _refuse_measurements(levels, name)
        return levels
    values = series.astype(object)
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        exact = values.infer_objects()
        if labels and exact.dtype.kind in "fO" and kind != "floating" and is_long(values):
            return pd.Categorical(np.array([int(v) if v == int(v) else v for v in values], object))
        return plain(values.astype(float) if exact.dtype == object else exact, name, labels=labels)
    if kind == "complex":
        raise DataError(f"{name!r} holds complex numbers. Use its real part or absolute value.")
    if kind in ("date", "datetime") and not labels:
        return plain(pd.to_datetime(values, utc=True), name)
    levels = pd.Categorical(values.astype(str).to_numpy(dtype=object))
    return levels if labels else _numbers_in_text(levels, name)


def floats_lose_codes(series: pd.Series) -> bool:
    """Whether it holds long integers, or texts such as '1.1' and '1.10' that are one number."""
    if series.dtype.kind != "O" or is_long(series):
        return is_long(series)
    numbers = read_numbers(np.asarray(series.dropna().unique(), object))
    return not np.isnan(numbers).any() and (len(set(numbers)) < len(numbers) or is_long(numbers))


def warn_of_merged_codes(series: pd.Series, name: str) -> None:
    """Identifiers that became floats before they reached cqreg may have lost their last digits."""
    if series.dtype.kind == "f" and not series.isna().all():
        bits = 24 if str(series.dtype).lower().startswith("float32") else 53
        if 2**bits < series.abs().max() < np.inf:
            warn(
                SpecificationWarning(
                    f"{name!r} holds codes above {2**bits:,} as floats, which cannot keep all "
                    "their digits, so different codes may have merged. Read it again as text or "
                    "as integers; if its codes are right, convert it with .astype(str)."
                )
            )


def _refuse_measurements(levels: pd.Categorical, name: str) -> None:
    """Many categories that are fractions were hardly meant as categories."""
    if len(levels.categories) > FEW_LEVELS:
        numbers = read_numbers(levels.categories.astype(str).to_numpy(dtype=object))
        if np.isfinite(numbers).mean() > 0.5 and (numbers > np.floor(numbers)).any():
            raise DataError(
                f"{name!r} has the type 'category' but holds {len(numbers):,} different numbers. "
                f"Convert it with .astype(float), or write C({written(name)}) for dummies."
            )


def read_numbers(text: Array) -> Array:
    return np.asarray(pd.to_numeric(text, errors="coerce"), dtype=float)


def _numbers_in_text(levels: pd.Categorical, name: str) -> Column:
    """Numbers that arrived as text become numbers, with a word, and never a wall of dummies."""
    text = levels.categories.to_numpy(dtype=object)
    readable = ~np.isnan(read_numbers(text))
    if len(text) and readable.all():
        warn(
            SpecificationWarning(
                f"{name!r} holds numbers stored as text, and is read as numbers. Convert it with "
                f"pandas.to_numeric, or write C({written(name)}) if its values are categories."
            )
        )
        return np.array([float(value) for value in text])[levels.codes]
    numeric_look = pd.Series(text).str.fullmatch(r"\W{0,3}\d[\d.,'\s]*%?").to_numpy(dtype=bool)
    only_gaps = readable.any() and all(t.strip().lower() in _MISSING_MARKS for t in text[~readable])
    if only_gaps or (len(text) > FEW_LEVELS and (readable | numeric_look).mean() > 0.5):
        raise DataError(disguise_message(name, text[~readable]))
    return levels


def disguise_message(name: str, odd: Array) -> str:
    return (
        f"{name!r} looks like numbers, but is text because of values such as {listing(odd[:3])}. "
        f"If they stand for missing values, convert it with pandas.to_numeric(data[{name!r}], "
        f"errors='coerce'); if for numbers, correct them. For dummies, write C({written(name)})."
    )


def as_numbers(column: Column, name: str) -> Array:
    if is_categorical(column) and column.categories.dtype.kind in "fiub":
        column = np.asarray(column)
    if column.dtype.kind in "mM":
        raise DataError(
            f"{name!r} holds dates or durations. Convert it to numbers, such as years or days, "
            f"or write C({written(name)}) for dummies."
        )
    if is_categorical(column) or column.dtype.kind not in "fiub":
        example = listing(pd.unique(np.asarray(column))[:3])
        raise DataError(f"{name!r} must hold numbers, but holds {example}. Convert it to numbers.")
    return np.asarray(column, dtype=np.float64)


def distinct(column: Column, enough: int) -> int:
    """The number of distinct values, counted no further than `enough`."""
    if len(pd.unique(column[: 4 * enough])) >= enough:
        return enough
    return min(len(pd.unique(column)), enough)


def plain_with_gaps(series: pd.Series, name: str, *, labels: bool = False) -> Column:
    """Like `plain`, for a column that may have missing values."""
    present = ~is_missing(series)
    if present.all():
        return plain(series, name, labels=labels)
    values = plain(series[present], name, labels=labels)
    if not is_categorical(values) and values.dtype.kind in "iu":
        values = pd.Categorical(values)
    return with_gaps(values, present)


def with_gaps(values: Column, present: Mask) -> Column:
    """Spread values over the rows that are `present`, and leave the others missing."""
    if not is_categorical(values) and values.dtype.kind in "biu":
        values = pd.Categorical(values) if is_long(values) else values.astype(float)
    positions = np.where(present, np.cumsum(present) - 1, -1)
    return pd.api.extensions.take(values, positions, allow_fill=True)


def take(column: Column, keep: Mask) -> Column:
    return column[keep].remove_unused_categories() if is_categorical(column) else column[keep]


class Stack(np.ndarray):
    """Memory that is cqreg's own and never changes. Its first variable is all ones, if `has_ones`.

    It is `sound` if every number is finite and below `LARGEST`, which is seen while copying.
    """

    has_ones = sound = False


def transposed_stack(values: Array) -> Array:
    """Beyond the cache, copying in runs of rows is twice as fast as reading each column."""
    stack = Stack(values.shape[::-1], values.dtype)
    matrix, stack.sound = np.asarray(stack), values.dtype == float
    for block in blocks(len(values), 4 * len(matrix)):
        matrix[:, block] = values[block].T
        stack.sound = stack.sound and _has_small_squares(values[block])
    return matrix


def is_plainly_sound(values: Array) -> bool:
    """Whether at most one quick pass shows every value to be finite and below `LARGEST`."""
    if values.dtype != float:
        return False
    if (stack := _stack_behind(values)) is not None and stack.sound:
        return True
    return values.flags.c_contiguous and _has_small_squares(values)


def _has_small_squares(values: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.vdot(values, values) < LARGEST**2)


def _stack_behind(array: object) -> Stack | None:
    while isinstance(array, np.ndarray) and array.base is not None:
        array = array.base
    return array if isinstance(array, Stack) else None


def stack_of(columns: Sequence[Array], *, intercept: bool) -> Array:
    """A matrix of these columns. It is a copy unless they already follow one another in a stack."""
    if (found := as_stacked(columns, intercept=intercept)) is not None:
        return found[int(intercept) :]
    stack = Stack((len(columns) + intercept, len(columns[0])))
    stack[: int(intercept)], stack.has_ones, stack.sound = 1.0, intercept, True
    matrix = np.asarray(stack)[int(intercept) :]
    for target, column in zip(matrix, columns, strict=True):
        target[:] = column
        stack.sound &= _has_small_squares(target)
    return matrix


def as_stacked(columns: Sequence[object], *, intercept: bool) -> Array | None:
    """The part of a stack that holds these columns, after its ones if asked for; or None."""
    stack = _stack_behind(columns[0]) if columns else None
    if stack is None or not stack.size:
        return None
    first, offset = divmod(_place(columns[0])[0] - _place(stack)[0], stack.strides[0])
    matrix = np.asarray(stack)[first : first + len(columns)]
    if offset or list(map(_place, matrix)) != list(map(_place, columns)):
        return None
    if not intercept:
        return matrix
    return np.asarray(stack)[: 1 + len(columns)] if stack.has_ones and first == 1 else None


def _place(array: object) -> tuple[int, object]:
    if not isinstance(array, np.ndarray):
        return 0, None
    return array.__array_interface__["data"][0], (array.shape, array.strides, array.dtype)
