"""The replication scripts in quick mode: they run, and fill the exhibits that the manual quotes."""

import re

import pandas as pd
import pytest

from benchmarks import r
from benchmarks.output import RESULTS, publish
from benchmarks.replicate.__main__ import STUDIES
from benchmarks.replicate.simulation import Simulator

DOCS = RESULTS.parents[1] / "docs"
MANUAL = "".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.rst"))


@pytest.mark.parametrize("name", STUDIES)
def test_quick_mode(request, tmp_path, name):
    if name == "engel":
        request.getfixturevalue("engel")
    if name == "powell" and r.version() is None:
        pytest.skip("R's quantreg is not installed.")
    publish(STUDIES[name](Simulator(quick=True, jobs=1)), tmp_path)
    written = list(tmp_path.iterdir())
    assert written
    for path in written:
        published = RESULTS / path.name
        assert published.exists() or not re.search(rf"[ `/]{path.name}", MANUAL)
        if path.suffix == ".csv":
            assert "nan" not in path.read_text()
            if published.exists():
                assert list(pd.read_csv(path)) == list(pd.read_csv(published))
