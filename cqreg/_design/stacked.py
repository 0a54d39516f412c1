"""Keep plain numeric regressors in one (k, n) matrix, which then serves as the design too.

On large samples, copying takes longer than fitting. This way the caller's data is copied once.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cqreg._support.arrays import Array, blocks

# Sums of squares overflow beyond this.
LARGEST = 1e140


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
