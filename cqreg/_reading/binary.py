"""Read Parquet, and the files of Stata, SPSS and SAS, whose labelled variables keep their codes."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from cqreg._errors import CQRegWarning, DataError, warn
from cqreg._reading.decoding import decode, likely_encoding
from cqreg._reading.options import Options, may_be_rounded

INSTALL = 'In the cqreg folder, run: pip install ".[io]"'
SAS_TRANSPORT = rb"HEADER RECORD\*{7}LIB"
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")
_TRANSPORT_RECORD = 80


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


def read_stata(content: bytes, options: Options) -> pd.DataFrame:
    with explained("a Stata file"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnicodeWarning)
        # Labelled variables and dates stay the numbers that Stata computes with.
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    # A later Stata keeps an old file's bytes when it saves it, unless told to translate them.
    untranslated = any(issubclass(each.category, UnicodeWarning) for each in caught)
    if untranslated or not _UNICODE_STATA.match(content):
        frame = _recoded(frame, options.encoding)
    return finished(_without_empty_text(frame), options)


def read_spss(content: bytes, options: Options) -> pd.DataFrame:
    reader = "read_sav" if content.startswith(b"$FL") else "read_por"
    return _through_readstat(reader, "an SPSS file", content, options)


def read_sas(content: bytes, options: Options) -> pd.DataFrame:
    transport = re.match(SAS_TRANSPORT, content)
    if transport and len(content) % _TRANSPORT_RECORD:
        raise DataError("It is cut short. Save or download it again.")
    # The reader would take a second data set's bytes for rows of the first.
    if transport and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("It holds several data sets. Export each to a file of its own.")
    reader = "read_xport" if transport else "read_sas7bdat"
    return _through_readstat(reader, "a SAS file", content, options)


def _through_readstat(reader: str, kind: str, content: bytes, options: Options) -> pd.DataFrame:
    settings: dict[str, object] = {"dates_as_pandas_datetime": True}
    if options.encoding and reader != "read_por":
        decode(b"    ", options.encoding)
        settings["encoding"] = options.encoding
    with explained(kind, f"SPSS and SAS files need the package pyreadstat. {INSTALL}"):
        import pyreadstat

        try:
            frame, _ = getattr(pyreadstat, reader)(io.BytesIO(content), **settings)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if not isinstance(error, UnicodeError) and not re.search("encod|character", str(error)):
                raise
            raise DataError(
                "Its text is not in the encoding that it, or the option, states. Name the right "
                "one, such as encoding='cp1252' (Western European) or 'cp1251' (Cyrillic)."
            ) from error
    return finished(_without_empty_text(frame), options)


def _text_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]


def _without_empty_text(frame: pd.DataFrame) -> pd.DataFrame:
    for name in _text_columns(frame):
        frame[name] = frame[name].mask(frame[name] == "")
    return frame


def _recoded(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    """Before Stata 14 a file did not say its encoding. pandas takes each byte for a letter."""
    columns = _text_columns(frame)
    texts = [*frame.columns, *(text for name in columns for text in frame[name].unique())]
    stored = {
        text: text.encode("latin-1")
        for text in texts
        if isinstance(text, str) and not text.isascii() and max(text) <= "\xff"
    }
    encoding = encoding or likely_encoding(b"\n".join(stored.values()))
    if encoding is None:
        warn(
            CQRegWarning(
                f"The file does not state its encoding, and text such as {next(iter(stored))!r} "
                "may be garbled. Name it, such as encoding='cp1251' (Cyrillic) or 'gbk' (Chinese)."
            )
        )
        return frame
    decode(b"    ", encoding)
    right = {text: decode(raw, encoding) for text, raw in stored.items()}
    for name in columns if right else ():
        frame[name] = frame[name].map(lambda text: right.get(text, text))
    return frame.rename(columns=right)
