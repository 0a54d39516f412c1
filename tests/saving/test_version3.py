"""Files in format version 3 must open in every later release."""

import json

import pytest

import cqreg
from tests.saving.first_release import readings
from tests.saving.test_first_release import assert_holds
from tests.saving.version3.make import FOLDER, members

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_files_are_as_they_were(name):
    reads = members(cqreg.load(FOLDER / f"{name}.cqreg"), EXPECTED["rows"])
    assert {"estimates", "structure"} & EXPECTED["results"][name].keys()
    for member, expected in EXPECTED["results"][name].items():
        assert_holds(readings.quietly(reads[member]), expected, (name, member))
