"""Link to the benchmarks' tables, and show parts of them, so that the manual keeps no copy."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
from docutils.parsers.rst.directives import unchanged, unchanged_required
from docutils.parsers.rst.directives.tables import CSVTable
from sphinx.addnodes import download_reference
from sphinx.roles import XRefRole

if TYPE_CHECKING:
    from sphinx.application import Sphinx

FOLDER = "../benchmarks/results"


class Link(XRefRole):
    """``:results:`survey.csv``` offers the whole table."""

    def process_link(self, *arguments: Any) -> tuple[str, str]:
        *_, title, name = arguments
        return title, f"/{FOLDER}/{name}"


class Excerpt(CSVTable):
    """The ``:columns:`` of a table, in the rows that the pandas query ``:rows:`` finds."""

    required_arguments = 1
    optional_arguments = 0
    has_content = False
    option_spec: ClassVar = {"columns": unchanged_required, "rows": unchanged}

    def run(self) -> Any:
        self.path = Path(__file__).parents[1] / FOLDER / self.arguments.pop()
        self.state.document.settings.env.note_dependency(str(self.path))
        self.options |= {"header-rows": 1, "class": ["compact"]}
        return super().run()

    def get_csv_data(self) -> tuple[list[str], str]:
        table = pd.read_csv(self.path, dtype=str, keep_default_na=False)
        if "rows" in self.options:
            table = table.query(self.options["rows"].replace("\n", " "), engine="python")
        if table.empty:
            raise self.error(f"No row of {self.path.name} matches.")
        columns = [name.strip() for name in self.options["columns"].split(";")]
        return table[columns].to_csv(index=False).splitlines(), str(self.path)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_role("results", Link(nodeclass=download_reference))
    app.add_directive("results", Excerpt)
    return {"parallel_read_safe": True}
