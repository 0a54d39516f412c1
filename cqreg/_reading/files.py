"""Open a file, tell its format, and hand it to that format's reader."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from cqreg._errors import DataError
from cqreg._reading.binary import SAS_TRANSPORT, read_parquet, read_sas, read_spss, read_stata
from cqreg._reading.delimited import read_delimited
from cqreg._reading.options import Header, Marks, NaValues, Options
from cqreg._reading.packed import Unpacked, unpack
from cqreg._reading.r import read_r
from cqreg._reading.workbook import read_workbook
from cqreg._support.checks import suggestion


@dataclass(frozen=True)
class Format:
    read: Callable[[bytes, Options], pd.DataFrame]
    description: str
    options: tuple[str, ...] = ()


_TABLE_OPTIONS = ("decimal", "thousands", "header")
_FORMATS = {
    "csv": Format(read_delimited, "a text file", ("encoding", "sep", *_TABLE_OPTIONS)),
    "excel": Format(read_workbook, "an Excel workbook", ("sheet", *_TABLE_OPTIONS)),
    "stata": Format(read_stata, "a Stata file", ("encoding",)),
    "spss": Format(read_spss, "an SPSS file", ("encoding",)),
    "sas": Format(read_sas, "a SAS file", ("encoding",)),
    "r": Format(read_r, "an R data file", ("encoding", "table")),
    "parquet": Format(read_parquet, "a Parquet file"),
}
_SIGNATURES = {
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "spss": rb"\$FL[23]@\(#\)",
    "sas": rb"\x00{12}\xc2\xea\x81\x60|" + SAS_TRANSPORT,
    "r": rb"RD([ABX])[23]\r?\n\1|X\n\x00{3}[\x02\x03]|A\n[23]\n\d{6}\n(131840|197888)\n",
    "parquet": rb"PAR1[\x00-\x08\x15]",
}
_EXTENSIONS = {
    **dict.fromkeys(["csv", "tsv", "txt"], "csv"),
    **dict.fromkeys(["xlsx", "xlsm", "xls"], "excel"),
    **dict.fromkeys(["sav", "zsav", "por"], "spss"),
    **dict.fromkeys(["sas7bdat", "xpt"], "sas"),
    **dict.fromkeys(["rds", "rda", "rdata"], "r"),
    "dta": "stata",
    "parquet": "parquet",
}


def read_data(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: Header = "infer",
    sheet: str | int | None = None,
    table: str | None = None,
    na_values: NaValues = None,
) -> pd.DataFrame:
    """Read a table from delimited text or a Stata, SPSS, SAS, R, Excel or Parquet file.

    Each option is worked out from the file unless it is given.

    Parameters
    ----------
    path : str or path-like
        The file. It may be zipped, or compressed with gzip, bzip2 or xz.
    format : {"csv", "stata", "spss", "sas", "r", "excel", "parquet"}, optional
        "csv" stands for all delimited text. A usual extension, such as "dta", also serves.
    encoding : str, optional
        The encoding of a file that does not state it. UTF-8, UTF-16 and Windows-1252 are
        recognised.
    sep : str, optional
        The character between the fields of a text file. " " stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark, in text files and in workbook cells that hold numbers as text.
    thousands : {",", ".", " ", "'"}, optional
        The mark between groups of three digits.
    header : int or None, optional
        The row of column names, counted from 0. As in pandas, the blank lines of a text file
        do not count. None says that there is no such row, and names the columns v1, v2, ...
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 0. The default is the first with data.
    table : str, optional
        A file in a zip archive, or a data frame in an R workspace, where there are several.
    na_values : str, number, list or dict, optional
        More marks for missing values, such as ``["-", -99]``. They apply to every column, or in
        a dict to the columns that it names.

    Returns
    -------
    pandas.DataFrame
        The table, without titles, notes and empty rows. Missing numbers are NaN.

    Raises
    ------
    DataError
        If the file cannot be read, or can be read in two ways, as ``1,234`` can.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from cqreg import read_data
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wages.csv")
    ...     _ = path.write_text("Survey\\n\\nage;wage\\n31;1.250,5\\n45;NA\\n")
    ...     read_data(path)
       age    wage
    0   31  1250.5
    1   45     NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be the name of a file; got a {type(path).__name__}.")
    options = Options(encoding, sep, decimal, thousands, header, sheet, table, Marks.of(na_values))
    file = Path(os.path.expanduser(path))
    try:
        stored = _content(file)
        inner = unpack(stored, file.name, table, _EXTENSIONS)
        options = replace(options, table=None) if inner.chosen else options
        kind = _recognise(inner) if format is None else _named(format)
        options.allow_only(kind.options, kind.description)
        # A pipe can be read only once.
        if kind.read is read_delimited and inner.content is stored and file.is_file():
            frame = read_delimited(stored, options, file.absolute())
        else:
            frame = kind.read(inner.content, options)
        if frame.empty:
            raise DataError("It has no rows of data. Check that it was saved in full.")
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)!r}. {error}") from error.__cause__
    return frame


def _content(file: Path) -> bytes:
    if os.path.isdir(file):
        raise DataError("It is a folder. Give the name of a data file inside it.")
    try:
        content = file.read_bytes()
    except FileNotFoundError:
        folder = file.absolute().parent
        raise DataError(f"There is no such file in {folder}. Check the name and folder.") from None
    except (OSError, ValueError) as error:
        raise DataError(
            f"It cannot be opened ({error}). Check its name and permissions, and close it in "
            "other programs."
        ) from None
    if not content:
        raise DataError("It is empty. Save or download it again.")
    return content


def _recognise(file: Unpacked) -> Format:
    """Content outranks the extension, as files get renamed."""
    for name, signature in _SIGNATURES.items():
        if re.match(signature, file.content):
            return _FORMATS[name]
    return _FORMATS[_EXTENSIONS.get(file.extension, "csv")]


def _named(format: str) -> Format:
    name = str(format).lower().lstrip(".")
    name = _EXTENSIONS.get(name, name)
    if name not in _FORMATS:
        raise DataError(f"format={format!r} is not known. {suggestion(format, _FORMATS)}")
    return _FORMATS[name]
