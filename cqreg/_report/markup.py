"""A page as HTML, Markdown or CSV. Whatever a user named stays text in each."""

import csv
import html
import io
import math
import re
from collections.abc import Iterable, Sequence

from cqreg._report.table import Cell, Page, Row, Table, one_line

_RULE = "1px solid currentColor"
_ENTITIES = {"&": "&amp;", "<": "&lt;"}
# Only what could be read as markup, so that the source stays legible: an underscore within a word
# and a bracket that opens no link mean nothing.
_MARKUP = re.compile(
    r"[\\`*|~^$@#{}]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])|(?<=\])\(|&(?! )|<(?! )"
)
_OPENS_BLOCK = re.compile(r"^(\d*)([-+>]|(?<=\d)[.)])")


def as_html(page: Page) -> str:
    parts = [f"<p><strong>{html.escape(page.title)}</strong></p>"]
    if page.facts:
        facts = (
            f"<tr>{_tag('th', label, 'left')}{_tag('td', value, 'left')}</tr>"
            for label, value in page.facts
        )
        parts.append(f"<table>{''.join(facts)}</table>")
    parts += map(_html_table, page.tables)
    if page.notes:
        parts.append(f"<ul>{''.join(f'<li>{html.escape(note)}</li>' for note in page.notes)}</ul>")
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return '<div class="cqreg tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def html_document(title: str, body: str) -> str:
    """A file needs its encoding stated, or a browser guesses."""
    return (
        '<!DOCTYPE html>\n<html>\n<head>\n<meta charset="utf-8"/>\n'
        f"<title>{html.escape(title)}</title>\n</head>\n<body>\n{body}</body>\n</html>\n"
    )


def _tag(name: str, text: str, align: str, stars: str = "", span: int = 1) -> str:
    """Stars take no width, so that the numbers stay in line."""
    raised = f'<span style="display:inline-block;width:0">{stars}</span>' if stars else ""
    style = f"text-align:{align};padding:0.1em 1.6em 0.1em 0.4em"
    if name == "td" and align != "left":
        style += ";white-space:nowrap;font-variant-numeric:tabular-nums"
    wide = f' colspan="{span}"' if span > 1 else ""
    style += f";border-bottom:{_RULE}" if wide else ""
    return f'<{name}{wide} style="{style}">{html.escape(text)}{raised}</{name}>'


def _html_table(table: Table) -> str:
    align = "center" if table.stacked else "right"

    def line(row: Row) -> str:
        if row.heading:
            style = "text-align:left;padding:0.1em 0.4em;font-style:italic"
            opening = f'<th colspan="{1 + len(row.cells)}" style="{style}">'
            return f"<tr>{opening}{html.escape(row.label)}</th></tr>"
        cells = "".join(_tag("td", cell.text, align, cell.stars) for cell in row.cells)
        return f"<tr>{_tag('th', row.stub, 'left')}{cells}</tr>"

    parts = []
    if table.title:
        style = "caption-side:top;text-align:left;color:inherit"
        parts.append(f'<caption style="{style}">{html.escape(table.title)}</caption>')
    titles = (
        "".join(_tag("th", title, align, span=run.stop - run.start) for title, run in spans)
        for spans in table.spans
    )
    header = "".join(f"<tr><th></th>{row}</tr>" for row in titles)
    parts.append(f"<thead>{header}</thead>")
    for rows in table.sections:
        parts.append(f'<tbody style="border-top:{_RULE}">{"".join(map(line, rows))}</tbody>')
    style = f"border-collapse:collapse;border-top:{_RULE};border-bottom:{_RULE};margin-top:1em"
    return f'<table style="{style}">' + "\n".join(parts) + "</table>"


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    runs = text.lstrip().startswith(tuple("=+-@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if runs else text


def as_csv(page: Page) -> str:
    """Numbers keep all their digits, and each has a cell of its own."""
    lines: list[Sequence[str | float]] = [[page.title], *([*fact] for fact in page.facts)]
    for table in page.tables:
        lines += [[], [table.title]] if table.title else [[]]
        lines += [["", *titles] for titles in table.header]
        for row in table.rows:
            for k, label in enumerate([f"{row.label} ({d})" for d in row.detail] or [row.label]):
                lines.append([label, *(c.numbers[k] if c.numbers else c.text for c in row.cells)])
    if page.notes:
        lines += [[], *([note] for note in page.notes)]
    width = max(map(len, lines))
    return csv_text([*map(_csv_field, line), *[""] * (width - len(line))] for line in lines)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Before Python 3.13, the writer quotes a carriage return only if its lines end in one."""
    lines = []
    for row in rows:
        out = io.StringIO()
        csv.writer(out, lineterminator="\r\n").writerow(row)
        lines.append(out.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _csv_field(value: str | float) -> str:
    if isinstance(value, str):
        return spreadsheet_text(value)
    return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")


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
