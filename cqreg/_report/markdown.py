"""A page as Markdown, with pipe tables. Whatever a user named stays text."""

import re
from collections.abc import Sequence

from cqreg._report.table import Cell, Page, Row, Table, one_line

_ENTITIES = {"&": "&amp;", "<": "&lt;"}
# Only what could be read as markup, so that the source stays legible: an underscore within a word
# and a bracket that opens no link mean nothing.
_MARKUP = re.compile(
    r"[\\`*|~^$@#{}]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])|(?<=\])\(|&(?! )|<(?! )"
)
_OPENS_BLOCK = re.compile(r"^(\d*)([-+>]|(?<=\d)[.)])")


def render(page: Page) -> str:
    parts = [f"**{_text(page.title)}**"] if page.title else []
    if page.facts:
        parts.append("\n".join(_item(f"{label}: {value}") for label, value in page.facts))
    for table in page.tables:
        parts += [f"*{_text(table.title)}*"] if table.title else []
        parts.append(_table(table))
    if page.notes:
        parts.append("\n".join(map(_item, page.notes)))
    return "\n\n".join(parts) + "\n"


def _text(text: str) -> str:
    return _MARKUP.sub(lambda m: _ENTITIES.get(m[0], f"\\{m[0]}"), one_line(text).strip())


def _item(text: str) -> str:
    return "- " + _OPENS_BLOCK.sub(r"\1\\\2", _text(text))


def _cell(cell: Cell) -> str:
    """Stars that end a cell open no emphasis, so they need no escape."""
    return _text(cell.text) + cell.stars


def _stub(row: Row) -> str:
    return f"*{_text(row.label)}*" if row.heading else _text(row.stub)


def _table(table: Table) -> str:
    """A pipe table has one row of titles, so each column's are joined."""
    titles = (", ".join(filter(None, column)) for column in zip(*table.header, strict=True))
    lines = [["", *map(_text, titles)]]
    lines += [[_stub(row), *map(_cell, row.cells)] for row in table.rows]
    stub, *widths = (max(3, *map(len, column)) for column in zip(*lines, strict=True))
    pad, left = (str.center, ":") if table.stacked else (str.rjust, "-")

    def line(texts: Sequence[str]) -> str:
        return f"| {' | '.join([texts[0].ljust(stub), *map(pad, texts[1:], widths)])} |"

    rule = [":".ljust(stub, "-"), *(left.ljust(width - 1, "-") + ":" for width in widths)]
    return "\n".join(map(line, [lines[0], rule, *lines[1:]]))
