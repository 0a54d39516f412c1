"""The printable summary, and its pages as the content of a file in each format."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import pandas as pd

from cqreg._errors import CQRegError
from cqreg._report import latex, markup, text
from cqreg._report.table import Page
from cqreg._support.atomic import replacing
from cqreg._support.habits import Advising, by_name

FORMAT_OF = {
    ".docx": "docx",
    ".xlsx": "xlsx",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".md": "markdown",
    ".csv": "csv",
    ".txt": "text",
}
_TEXT: dict[str, Callable[[Page], str]] = {
    "text": text.render,
    "latex": latex.render,
    "html": markup.as_html,
    "markdown": markup.render,
    "csv": markup.as_csv,
}
# The module that writes each, and the library that it needs.
OFFICE = {"docx": ("word", "python-docx"), "xlsx": ("excel", "openpyxl")}


class Summary(Advising):
    """A table of results. It prints as text and renders in a notebook."""

    _advice = by_name(
        {"tables": "as_frame() has the table as text, and summary2().tables[1] its numbers."}
    )

    def __init__(self, page: Page) -> None:
        self._page = page

    def as_text(self) -> str:
        """Plain text, within 100 columns."""
        return text.render(self._page)

    def as_html(self) -> str:
        """An HTML fragment."""
        return markup.as_html(self._page)

    def as_markdown(self) -> str:
        """Markdown with pipe tables, as GitHub, Jupyter, Quarto and pandoc read it."""
        return markup.render(self._page)

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """A LaTeX fragment, which needs the booktabs package.

        pdfLaTeX sets Latin and Greek letters. Names in other scripts need XeLaTeX or LuaLaTeX.

        Parameters
        ----------
        caption : str, optional
            Plain text. With it or a label, the fragment is a numbered ``table`` float.
        label : str, optional
            The key for ``\\ref``, such as ``"tab:main"``.
        """
        if caption is None and label is None:
            return latex.render(self._page)
        return latex.floating(self._titled(caption), label)

    def as_csv(self) -> str:
        """Comma-separated values, with every digit of each number."""
        return markup.as_csv(self._page)

    def as_frame(self) -> pd.DataFrame:
        """The table of estimates as a data frame of text, cell for cell as it prints.

        A second equation follows the first, each under a row with its title. For the numbers
        themselves, use the results' ``tidy()``.
        """
        header = self._page.tables[0].header
        tables = [table for table in self._page.tables if table.header == header]
        rows: list[tuple[str, list[str]]] = []
        for table in tables:
            rows += [(table.title, [""] * len(header[0]))] if len(tables) > 1 else []
            rows += [(row.stub, [c.text + c.stars for c in row.cells]) for row in table.rows]
        columns = pd.MultiIndex.from_arrays(header) if len(header) > 1 else list(header[0])
        return pd.DataFrame([cells for _, cells in rows], [stub for stub, _ in rows], columns)

    def save(
        self, path: str | os.PathLike[str], *, caption: str | None = None, label: str | None = None
    ) -> None:
        """Write the table to a file, whole or not at all.

        Parameters
        ----------
        path : str or path
            Its suffix sets the format: ``.docx``, ``.xlsx``, ``.tex``, ``.html``, ``.md``,
            ``.csv`` or ``.txt``. The first two need the extra ``tables``.
        caption : str, optional
            Takes the title's place.
        label : str, optional
            As in `as_latex`. The other formats have no use for it.
        """
        named = isinstance(path, str | os.PathLike)
        format = FORMAT_OF.get(Path(path).suffix.lower()) if named else None
        if format is None:
            raise CQRegError(
                f"{str(path)!r} does not say what kind of table to write. Give a file name that "
                f"ends in one of {', '.join(FORMAT_OF)}."
            )
        if format == "latex":
            content = encoded(self.as_latex(caption, label))
        else:
            content = as_bytes([self._titled(caption)], format)
        with replacing(path) as file:
            file.write(content)

    def _titled(self, title: str | None) -> Page:
        return self._page if title is None else replace(self._page, title=str(title))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class SummaryWithFrames(Summary):
    """The outcome of `summary2`: a `Summary`, with statsmodels' list of data frames.

    Attributes
    ----------
    tables : list of DataFrame
        The facts at the summary's head, and then every estimate with its inference.
    """

    def __init__(self, page: Page, estimates: pd.DataFrame) -> None:
        super().__init__(page)
        self.tables = [pd.DataFrame(page.facts), estimates]


def as_text(pages: Sequence[Page], format: str) -> str:
    return "\n\n".join(_TEXT[format](page).rstrip("\n") for page in pages) + "\n"


def as_bytes(pages: Sequence[Page], format: str) -> bytes:
    if format in OFFICE:
        content: bytes = office_writer(format).render(pages)
        return content
    written = as_text(pages, format)
    return encoded(markup.html_document(pages[0].title, written) if format == "html" else written)


def encoded(written: str) -> bytes:
    return written.encode(errors="backslashreplace")


def office_writer(format: str) -> ModuleType:
    module, library = OFFICE[format]
    try:
        return importlib.import_module(f"cqreg._report.{module}")
    except ImportError as error:
        raise CQRegError(
            f"Writing .{format} files needs {library}. In the cqreg folder, run: pip install "
            '".[tables]". Or save the table as .html, which Word and Excel open.'
        ) from error
