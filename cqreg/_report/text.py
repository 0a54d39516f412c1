"""A page as plain text, within 100 columns."""

import textwrap
import unicodedata
from collections.abc import Sequence

from cqreg._report.table import Cell, Page, Row, Table, one_line

WIDTH = 100
_LEAST_WIDTH = 78
_WIDEST_LABEL = 34
_GAP = 3


def render(page: Page) -> str:
    blocks = [_facts(page.facts)] if page.facts else []
    for table in page.tables:
        labels = map(_width, table.labels)
        stub = max((width for width in labels if width <= _WIDEST_LABEL), default=0)
        widths = [_width(column[0]) for column in _columns(table)]
        blocks += [_panel(panel, stub) for panel in table.panels(widths, WIDTH - stub)]
    body = [line for block in blocks for line in ("", *block)][1:]
    width = min(max([_LEAST_WIDTH, *map(_width, body)]), WIDTH)
    out = [*textwrap.wrap(page.title, width), "=" * width, *body, "=" * width]
    for note in page.notes:
        out += textwrap.wrap(
            note, width, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
    return "\n".join(line.rstrip() for line in out)


def _width(text: str) -> int:
    """Columns on a terminal: East Asian characters take two, and accents none."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)


def _left(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _right(text: str, width: int) -> str:
    return " " * (width - _width(text)) + text


def _centre(text: str, width: int) -> str:
    return _right(text + " " * ((width - _width(text)) // 2), width)


def _facts(facts: Sequence[tuple[str, str]]) -> list[str]:
    indent = max((len(label) for label, _ in facts), default=0) + 3
    lines = []
    for label, value in facts:
        parts = textwrap.wrap(value, WIDTH - indent, break_on_hyphens=False) or [""]
        lines += [_left(f"{label}:", indent) + parts[0], *(" " * indent + p for p in parts[1:])]
    return lines


def _panel(table: Table, stub: int) -> list[str]:
    cells = ["".join(line) for line in zip(*_columns(table), strict=True)]
    rule = "-" * min(stub + _width(cells[0]), WIDTH)
    lines = textwrap.wrap(table.title, WIDTH) + [" " * stub + cells.pop(0) for _ in table.header]
    for part in table.sections:
        lines.append(rule)
        for row in part:
            lines += _labelled(row, stub, cells.pop(0))
    return lines


def _columns(table: Table) -> list[list[str]]:
    """Each column's lines, all of one width."""
    columns = []
    for k in range(len(table.header[0])):
        texts = [one_line(titles[k]) for titles in table.header]
        lined_up = [not row.statistic for row in table.body] + [not table.stacked] * len(
            table.footer
        )
        texts += _on_the_point([row.cells[k] for row in table.rows], lined_up)
        width = max(map(_width, texts))
        columns.append([" " * _GAP + _centre(text, width) for text in texts])
    return columns


def _on_the_point(cells: Sequence[Cell], lined_up: Sequence[bool]) -> list[str]:
    """Pad some cells' single numbers so that their decimal points line up."""
    texts, parts = [one_line(cell.text) + cell.stars for cell in cells], {}
    for k, cell in enumerate(cells):
        if len(cell.numbers) == 1 and lined_up[k]:
            whole = cell.text.partition(".")[0].rstrip(")")
            parts[k] = whole, texts[k][len(whole) :]
    before, after = (
        max((len(part[side]) for part in parts.values()), default=0) for side in (0, 1)
    )
    for k, (whole, rest) in parts.items():
        texts[k] = whole.rjust(before) + rest.ljust(after)
    return texts


def _labelled(row: Row, stub: int, cells: str) -> list[str]:
    """A label that is too long gets lines of its own, and is never cut."""
    label = one_line(row.stub)
    if row.heading:
        return textwrap.wrap(label, WIDTH)
    if _width(label) <= stub:
        return [_left(label, stub) + cells]
    return [*textwrap.wrap(label, WIDTH), " " * stub + cells]
