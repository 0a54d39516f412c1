"""Files and pickles in format version 2 must open in every later release."""

import json
import pickle
import pickletools
import zipfile

import pandas as pd
import pytest

import cqreg
from tests.saving.first_release import readings
from tests.saving.test_first_release import assert_holds
from tests.saving.version2 import make_tables
from tests.saving.version2.make import FOLDER, members

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_as_it_was(res, name):
    reads = members(res, EXPECTED["rows"])
    for member, expected in EXPECTED["results"][name].items():
        assert_holds(readings.quietly(reads[member]), expected, (name, member))


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_files_are_as_they_were(name):
    assert_as_it_was(cqreg.load(FOLDER / f"{name}.cqreg"), name)


@pytest.mark.parametrize("name", ["absorbed", "heckman"])
def test_pickles_are_as_they_were_and_name_one_module(name):
    with zipfile.ZipFile(FOLDER / "pickles.zip") as pickles:
        res = pickle.loads(pickles.read(name))
    assert_as_it_was(res, name)
    texts = (str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(res)))
    assert {t for t in texts if t.startswith(("cqreg", "pandas"))} == {"cqreg._catalogue"}


with zipfile.ZipFile(make_tables.FILE) as _archive:
    TABLES = {name: _archive.read(name) for name in _archive.namelist()}


@pytest.mark.parametrize("name", [name for name in TABLES if not name.endswith(".json")])
def test_pickles_of_effects_tests_and_tables_are_as_they_were(name):
    if pd.__version__ < "3":
        pytest.skip("The pickles hold objects of a later pandas.")
    again = pickle.loads(pickle.dumps(pickle.loads(TABLES[name])))
    found = readings.quietly(make_tables.READINGS[name.split()[0]], again)
    assert_holds(found, json.loads(TABLES[f"{name}.json"]), (name,))
