"""A table comes back with the values that were written: distinct codes, gaps and merged cells."""

import io
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

from cqreg import CQRegWarning, DataError, read_data
from cqreg._reading import packed
from tests.reading.tables import assert_table, saved, workbook

PROGRAMS = Path(__file__).parent / "programs"


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column.astype(object)]


def csv(codes, sep=","):
    rows = [f"{'' if code is None else code}{sep}{i}" for i, code in enumerate(codes)]
    return "\n".join([f"code{sep}row", *rows])


@pytest.mark.parametrize("sep", ",;")
@pytest.mark.parametrize("first", [2**53, 10**17, -(2**63) + 1, 2**64 - 5])
@pytest.mark.parametrize("gap", ["", "NA", "-99", "refused"])
def test_long_integers_with_a_gap_keep_every_digit(read, first, gap, sep):
    frame = read(csv([first, gap, first + 1, first + 2], sep), na_values=[-99, "refused"])
    assert cells(frame["code"]) == [first, None, first + 1, first + 2]


def test_long_integers_late_in_a_file_or_beside_empty_rows(read):
    codes = [*range(300), 10**17 + 1, 10**17 + 2]
    assert cells(read(csv([*codes, None]))["code"]) == [*codes, None]
    assert cells(read(csv(codes).replace("\n5,5", "\n,\n5,5"))["code"]) == codes
    assert cells(read(csv([f"{code}.0" for code in codes[-2:]]))["code"]) == codes[-2:]


@pytest.mark.parametrize(
    "codes", [[10**24 + 1, 10**24 + 2], [-1, 2**63 + 1, 2**63 + 2], ["01", "1", "001"]]
)
@pytest.mark.parametrize("gaps", [[], [None]])
def test_codes_that_no_number_holds_are_text(read, codes, gaps):
    assert cells(read(csv(codes + gaps))["code"]) == [*map(str, codes), *gaps]


@pytest.mark.parametrize(
    "amounts",
    [
        ["7", "7.0", "2.5"],
        ["-1.5", "-1.50"],
        ["1e22", "2.5"],
        ["897" + "0" * 20, "3"],
        ["01", "02"],
    ],
)
def test_amounts_stay_numbers(read, amounts):
    assert read(csv(amounts))["code"].tolist() == [float(each) for each in amounts]


def test_a_text_file_that_may_hold_codes_or_amounts_says_which_was_read(read):
    with pytest.warns(CQRegWarning, match="both 1.1 and 1.10, and is read as text"):
        assert cells(read(csv(["1.1", "1.2", "1.10"]))["code"]) == ["1.1", "1.2", "1.10"]
    with pytest.warns(CQRegWarning, match="both 1.1 and 1.10, and is read as numbers"):
        assert cells(read(csv(["1.1", "1.05", "1.10"]))["code"]) == [1.1, 1.05, 1.1]


def as_rows(frame):
    return [list(frame), *zip(*(cells(frame[name]) for name in frame), strict=True)]


def as_arrow(frame):
    return pa.Table.from_pandas(frame).replace_schema_metadata()


def blank_text(frame):
    return frame.fillna({name: "" for name in frame if frame[name].dtype == object})


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", na_rep=""),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False, quoting=1),
    "xlsx": lambda frame, path: path.write_bytes(workbook(data=as_rows(frame))),
    "parquet": lambda frame, path: pq.write_table(as_arrow(frame), path),
    "dta": lambda frame, path: blank_text(frame).to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(blank_text(frame), path),
    "xpt": lambda frame, path: pyreadstat.write_xport(blank_text(frame), path),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
}
NEAR = st.integers(0, 3)
KINDS = {
    "small": (st.integers(-3, 3), float),
    "amounts": (st.integers(-999, 999).map(lambda n: n / 16), float),
    "long": (NEAR.map(lambda n: 10**17 + n), "Int64"),
    "hashes": (NEAR.map(lambda n: 2**64 - 1 - n), "UInt64"),
    "digits": (NEAR.map(lambda n: str(10**17 + n)), object),
    "wide": (NEAR.map(lambda n: str(10**30 + n)), object),
    "padded": (st.sampled_from(["1", "01", "001", "10", "010"]), object),
    "outline": (st.sampled_from(["1.1", "1.10", "1.2", "2.1", "2.10"]), object),
    "words": (st.sampled_from(["a", "A", "é", "b c", "x,y", 'q"r']), object),
}


@pytest.mark.parametrize("extension", WRITERS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(data=st.data(), rows=st.integers(4, 12))
def test_a_table_comes_back_with_its_distinct_values_and_gaps(
    tmp_path_factory, extension, data, rows
):
    frame = pd.DataFrame({"row": np.arange(rows) + 0.5})
    for name, (values, dtype) in KINDS.items():
        # The other formats have no type for integers of 64 bits.
        if dtype in (float, object) or extension in ("csv", "tsv", "csv.gz", "parquet"):
            rest = st.lists(values | st.none(), min_size=rows - 1, max_size=rows - 1)
            frame[name] = pd.Series([data.draw(values), *data.draw(rest)], dtype=dtype)
    path = tmp_path_factory.mktemp("table") / f"table.{extension}"
    WRITERS[extension](frame, path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*so that they stay distinct")
        back = read_data(path)
    for name in frame:
        assert pd.factorize(back[name])[0].tolist() == pd.factorize(frame[name])[0].tolist(), name


def test_r_files_give_what_r_itself_reads():
    frame = read_data(PROGRAMS / "declared.rds")
    seen = pd.read_csv(PROGRAMS / "declared.csv", dtype=object)
    assert list(frame) == list(seen)
    for name in seen:
        kind = {"f": float, "i": int, "b": "TRUE".__eq__}.get(frame[name].dtype.kind, str)
        assert cells(frame[name]) == [cell and kind(cell) for cell in cells(seen[name])], name


def test_an_r_column_of_the_wrong_length_is_not_padded():
    with pytest.raises(DataError, match="'y' has 2 values for 3 rows"):
        read_data(PROGRAMS / "uneven.rds")


@pytest.mark.parametrize("name", ["session.RData", "ascii.RData"])
def test_a_workspace_with_models_and_a_thousand_other_objects(name):
    assert_table(read_data(PROGRAMS / name), pd.DataFrame({"size": [2.5, 0.5]}, ["Rome", "Pisa"]))


def book_of(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for each in merged:
        book.active.merge_cells(each)
    return book


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(read, state):
    book = book_of([["x"], [1], [2]])
    old = book.create_sheet("old", 0)
    old.append(["x"])
    old.append([9])
    old.sheet_state, book.active = state, 1
    assert read(saved(book.save))["x"].tolist() == [1, 2]
    assert read(saved(book.save), sheet="old")["x"].tolist() == [9]


def test_amounts_that_are_partly_stored_as_text_stay_numbers(read):
    assert read(workbook(data=[["x"], [7], ["7.00"], [2.5]]))["x"].tolist() == [7, 7, 2.5]


def test_hidden_rows_are_read_with_a_warning(read):
    book = book_of([["x"], [1], [2], [3]])
    book.active.row_dimensions[3].hidden = True
    with pytest.warns(CQRegWarning, match="filters out 1 row"):
        assert read(saved(book.save))["x"].tolist() == [1, 2, 3]


def test_a_merged_value_is_in_each_of_its_cells_but_titles_and_notes_do_not_spread(read):
    rows = [["Wages"], ["state", "tax", "low", "high"], ["Ohio", 5, 1, 2], [None, None, 3]]
    rows += [[None, 6, 4, 5], ["Utah", None, 6, 7], [], ["Source: a survey"]]
    merged = ["A1:D1", "A3:A5", "B3:B4", "B5:B6", "C4:D4", "A8:D9"]
    expected = {"state": ["Ohio"] * 3 + ["Utah"], "tax": [5, 5, 6, 6]}
    expected |= {"low": [1, 3, 4, 6], "high": [2, 3, 5, 7]}
    assert_table(read(saved(book_of(rows, merged).save)), expected)


def test_cells_that_are_merged_only_to_be_taller_add_no_rows(read):
    merged = [f"{column}{row}:{column}{row + 1}" for column in "AB" for row in (1, 3, 5)]
    book = book_of([["x", "y"], [], [1, 2], [], [3, 4]], merged)
    assert_table(read(saved(book.save)), {"x": [1, 3], "y": [2, 4]})


@pytest.mark.parametrize("stray", [" ", "a remark"])
def test_a_stray_cell_far_from_the_table_costs_no_memory(read, stray):
    book = book_of([["x", "y"], *([i, i / 2] for i in range(8))])
    book.active["XFD1048576"] = stray
    content = saved(book.save)
    tracemalloc.start()
    try:
        frame, peak = read(content), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_table(frame, {"x": range(8), "y": np.arange(8) / 2})
    assert peak < 20e6


def test_workbooks_that_would_fill_memory_are_refused(read, monkeypatch):
    book = book_of([])
    for i in range(1, 160):
        book.active.cell(6000 * i, 100 * i, i)
    with pytest.raises(DataError, match="159 values scattered"):
        read(saved(book.save))
    monkeypatch.setattr(packed, "_ALWAYS_UNPACKED", 1_000_000)
    content = io.BytesIO(workbook(data=[["x"], [1]]))
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 9_000_000)
    with pytest.raises(DataError, match="limit for a workbook"):
        read(content.getvalue())
