from pathlib import Path

import cqreg
from cqreg._saving.schema import VERSION


def test_the_citation_and_the_format_go_with_the_version():
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {cqreg.__version__}\n" in citation
    assert int(cqreg.__version__.partition(".")[0]) >= VERSION
