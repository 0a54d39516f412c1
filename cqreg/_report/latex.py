"""A page as LaTeX. Whatever a user named stays text."""

import re
from collections.abc import Iterator

from cqreg._errors import CQRegError
from cqreg._report.table import Cell, Joined, Latex, Page, Table, one_line

_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
# pdfLaTeX has Greek letters only as symbols.
_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi "
    "ρrho σsigma τtau υupsilon φvarphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi "
    "ΣSigma ΦPhi ΨPsi ΩOmega"
)
_ESCAPES |= {letter[0]: f"$\\{letter[1:]}$" for letter in _GREEK.split()}
# About this many digits fit across a page: in small type between LaTeX's own wide margins, and in
# the smaller sizes between margins of an inch.
_SIZES = {"small": 65, "footnotesize": 105, "scriptsize": 115}
_LONGEST_FACT = 60
_GAP = "\n\n\\medskip\n"


def render(page: Page) -> str:
    """A fragment that needs only the booktabs package."""
    title = rf"\textbf{{{_text(page.title)}}}"
    return f"\\begin{{center}}\\small\n{title}{_GAP}{_body(page)}\n\\end{{center}}\n"


def floating(page: Page, label: str | None) -> str:
    """A numbered table, with the page's title as its caption."""
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label)):
        raise CQRegError(
            f"label={label!r} cannot be a key for LaTeX. Use letters, digits and : . _ -, as in "
            "'tab:main'."
        )
    key = "" if label is None else f"\\label{{{label}}}\n"
    return (
        f"\\begin{{table}}[htbp]\n\\centering\n\\caption{{{_text(page.title)}}}\n{key}"
        f"\\small\\medskip\n{_body(page)}\n\\end{{table}}\n"
    )


def _body(page: Page) -> str:
    parts = []
    if page.facts:
        facts = "\n".join(rf"{_text(label)} & {_text(value)} \\" for label, value in page.facts)
        long = any(len(value) > _LONGEST_FACT for _, value in page.facts)
        layout = r"lp{0.7\linewidth}" if long else "ll"
        parts.append(f"\\begin{{tabular}}{{{layout}}}\n{facts}\n\\end{{tabular}}")
    for table in page.tables:
        parts += _panels(table)
    if page.notes:
        notes = "\\par\n".join(map(_text, page.notes))
        parts.append(
            f"\\begin{{minipage}}{{\\linewidth}}\\footnotesize\n{notes}\n\\end{{minipage}}"
        )
    return _GAP.join(parts)


def _text(text: str) -> str:
    if isinstance(text, Latex):  # After a row's end, LaTeX would read [ or * as an argument.
        return "{}" * text.source.lstrip().startswith(("[", "*")) + text.source
    if isinstance(text, Joined):
        return "".join(map(_text, text.parts))
    escaped = re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(each, each) for each in text))
    return one_line(escaped)


def _cell(cell: Cell) -> str:
    if not cell.numbers or cell.text in ("", "."):
        return _text(cell.text)
    text = re.sub(r"e([+-]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", cell.text)
    text = re.sub(r"(?<=\d),(?=\d)", "{,}", text).replace("inf", r"\infty")
    return f"${text}$" + (rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else "")


def _panels(table: Table) -> list[str]:
    """A wide table gets smaller type, and failing that several runs of columns."""
    stub = 2 + min(max(map(_length, table.labels)), 40)
    panels = table.panels(_widths(table), max(_SIZES.values()) - stub)
    widest = stub + max(sum(_widths(panel)) for panel in panels)
    size = next((size for size, room in _SIZES.items() if widest <= room), "scriptsize")
    if size == "small":
        return [_tabular(panel) for panel in panels]
    # The box keeps a table centred where it is wider than the text.
    opening = rf"\makebox[\linewidth]{{\{size}\setlength{{\tabcolsep}}{{3pt}}%"
    return [f"{opening}\n{_tabular(panel)}}}" for panel in panels]


def _length(text: str) -> float:
    """Roughly, in the width of a digit."""
    text = re.sub(r"(?<=\d)e(?=[-+])", " + 10", text)
    wide, narrow = (len(re.findall(kind, text)) for kind in ("[-+=<>&%#@mwA-Z]", r"[][().,il ]"))
    return len(text) + 0.6 * wide - 0.35 * narrow


def _columns(table: Table) -> Iterator[tuple[float, bool]]:
    """Each column's width, and whether its stars reach beyond that."""
    spans = [span for row in table.spans for span in row]
    for k in range(len(table.header[0])):
        cells = [row.cells[k] for row in table.rows]
        lengths = [_length(cell.text) for cell in cells]
        shares = (_length(text) / (r.stop - r.start) for text, r in spans if r.start <= k < r.stop)
        width = max(*lengths, *shares)
        room = [(width - length) / 2 if table.stacked else 0 for length in lengths]
        yield width, any(len(c.stars) > r for c, r in zip(cells, room, strict=True))


def _widths(table: Table) -> list[float]:
    return [width + (4.2 if starred else 1.6) for width, starred in _columns(table)]


def _titles(spans: list[tuple[str, slice]]) -> list[str]:
    """A title over several columns has a rule under it."""
    titles, rules = [""], ""
    for title, run in spans:
        if (width := run.stop - run.start) == 1:
            titles.append(_text(title))
        else:
            titles.append(rf"\multicolumn{{{width}}}{{c}}{{{_text(title)}}}")
            rules += rf"\cmidrule(lr){{{run.start + 2}-{run.stop + 1}}}"
    return [" & ".join(titles) + r" \\", *filter(None, [rules])]


def _tabular(table: Table) -> str:
    starred = [starred for _, starred in _columns(table)]
    align, gap = ("c", "1.7em") if table.stacked else ("r", "2.2em")
    layout = "".join(align + (rf"@{{\hspace{{{gap}}}}}" if stars else "") for stars in starred)
    lines = [rf"\begin{{tabular}}{{l{layout}}}"]
    if table.title:
        lines.append(rf"\multicolumn{{{1 + len(starred)}}}{{l}}{{{_text(table.title)}}} \\")
    lines.append(r"\toprule")
    for spans in table.spans:
        lines += _titles(spans)
    for part in table.sections:
        lines.append(r"\midrule")
        for row in part:
            cells = [_text(row.stub), *map(_cell, row.cells)]
            if row.heading:
                cells = [rf"\multicolumn{{{len(cells)}}}{{l}}{{\textit{{{cells[0]}}}}}"]
            lines.append(" & ".join(cells) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
