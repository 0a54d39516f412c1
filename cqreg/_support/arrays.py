"""Array types, a test for constant columns, and the walk over rows that keeps temporaries small.

Throughout cqreg a matrix of k variables is (k, n), so that loops over observations run through
contiguous memory. "Row" still means an observation and "column" a variable, as in the data.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.int64]

_BLOCK_NUMBERS = 2**18


def is_constant(values: Array) -> bool:
    """Whether there is one value besides NaN. Three glances settle most columns that vary."""
    if not len(values):
        return False
    first, others = values[0], (values[len(values) // 2], values[-1])
    if any(first < other or first > other for other in others):
        return False
    return bool(np.fmin.reduce(values) == np.fmax.reduce(values))


def blocks(n: int, width: int) -> Iterator[slice]:
    """Split n observations into runs that fit the processor's cache at `width` numbers each."""
    step = max(256, _BLOCK_NUMBERS // max(width, 1))
    for start in range(0, n, step):
        yield slice(start, min(start + step, n))
