"""Read Parquet, and share among the binary formats what their libraries leave undone."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from cqreg._errors import CQRegWarning, DataError
from cqreg._reading.marks import may_be_rounded
from cqreg._reading.options import Options

INSTALL = 'In the cqreg folder, run: pip install ".[io]"'


def read_parquet(content: bytes, options: Options) -> pd.DataFrame:
    with explained("a Parquet file", f"Parquet files need the package pyarrow. {INSTALL}"):
        frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
        long = [name for name in frame if may_be_rounded(frame[name])]
        if long:
            exact = pd.read_parquet(
                io.BytesIO(content), columns=long, dtype_backend="numpy_nullable"
            )
            frame = frame.assign(**{n: exact[n].array for n in long if exact[n].dtype.kind in "iu"})
    return finished(frame, options)


def finished(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """For a table whose columns came with their types."""
    options.marks.check([str(name) for name in frame])
    for name in frame if options.marks.by_column else ():
        frame[name] = options.marks.blanked(frame[name])
    return _widened(frame)


def _widened(frame: pd.DataFrame) -> pd.DataFrame:
    """Narrow types overflow in formulas: a one-byte age of 40 has no square."""
    wide = {"i": np.int64, "u": np.int64, "f": np.float64}
    narrow = {
        name: wide[dtype.kind]
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, np.dtype) and dtype.kind in wide and dtype.itemsize < 8
    }
    return frame.astype(narrow)


@contextmanager
def explained(kind: str, if_not_installed: str = INSTALL) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which have no bearing on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (DataError, CQRegWarning):  # The caller may have made warnings errors.
        raise
    except ImportError as error:
        raise DataError(if_not_installed) from error
    except MemoryError:
        raise DataError(
            "It does not fit in the memory now free. Save only the rows and columns that you need."
        ) from None
    except Exception as error:  # On a damaged file, these libraries raise almost anything.
        raise DataError(
            f"It is damaged, cut short or not {kind}. Save or download it again, or pass "
            "format='csv' if it is text."
        ) from error
