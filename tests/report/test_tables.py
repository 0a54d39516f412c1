import csv
import io
import shutil
import subprocess
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cqreg
from cqreg._report.table import Cell, Row, Table, shared_notation
from tests.results.examples import ALL, ANALYTIC, DATA, SELECTION, Q, fitted

NAMES = ["<b>a&b</b>", "$x_1$ 5%", '=1+1,"q"', r"\bye{#^~", "[β*] --é"]
LEVELS = {"a": "+base", "b": "<i>", "c": "@c_1"}
MODELS = ["cqiv", "quantreg", "scfcq", "blundell_powell", "tobit"]
MODELS += ["heckman", "chen_khan", "ahn_powell"]


@cache
def awkward(model="quantreg", q=0.6):
    """The outcome, a regressor, a factor's levels and the instrument have troublesome names."""
    y, x, d, z, _ = NAMES
    selected = model in MODELS[5:]
    data = DATA.assign(g=DATA["g"].map(LEVELS), s=DATA["s"])
    data = data.assign(
        **{y: DATA["wage" if selected else "y"], x: DATA["x"], d: DATA["d"], z: DATA["z"]}
    )
    if selected:
        made = getattr(cqreg, model)(f"`{y}` ~ `{x}` + g", data, selection=f"s ~ `{x}` + `{z}`")
        return made.fit()
    made = getattr(cqreg, model)(f"`{y}` ~ `{x}` + g | `{d}` ~ `{z}`", data)
    return made.fit() if model == "tobit" else made.fit(q, **ANALYTIC)


def csv_rows(summary):
    return list(csv.reader(io.StringIO(summary.as_csv())))


def line_of(summary, label):
    return next(line for line in summary.as_text().splitlines() if line.startswith(f"{label} "))


@pytest.mark.parametrize("name", ALL)
def test_text_fits_and_names_everything(name):
    res = fitted(name)
    for table in (res, res.get_margeff()):
        text = table.summary(stars=True, intervals=True, digits=7).as_text()
        assert max(map(len, text.splitlines())) <= 100
        assert all(term in text for term in table.params.index)
        assert "nan" not in text
    assert str(res.summary()) == res.summary().as_text()
    assert res.summary()._repr_html_() == res.summary().as_html()


def test_one_quantile_reads_like_statsmodels():
    res = fitted("cqiv one")
    row = res.tidy(0.1).set_index("term").loc["x"]
    shown = line_of(res.summary(0.1), "x").split()[1:]
    expected = row[["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]]
    assert shown == [f"{v:.{k}f}" for v, k in zip(expected, (4, 4, 2, 3, 4, 4), strict=True)]
    assert "[0.05" in res.summary(0.1).as_text()


def test_up_to_seven_quantiles_stand_side_by_side():
    model = cqreg.quantreg("latent ~ x + k", DATA)
    for count in range(2, 8):
        summary = model.fit(np.linspace(0.2, 0.8, count).round(2), **ANALYTIC).summary(stars=True)
        text = summary.as_text()
        assert [line.count("q = ") for line in text.splitlines() if "q = " in line] == [count]
        assert ("intervals in [ ]" in text) == (count <= 3)


def test_intervals_on_request_split_into_even_panels():
    res = cqreg.quantreg("I(latent / 1000) ~ x + k", DATA).fit([0.2, 0.4, 0.6, 0.8], **ANALYTIC)
    for summary in (res.summary(intervals=True), res.summary(0.1), res.summary(method="uniform")):
        lines = summary.as_text().splitlines()
        assert [line.count("q = ") for line in lines if "q = " in line] == [2, 2]


def test_many_quantiles_take_two_lines_each():
    res = fitted("quantreg grid")
    assert len(res.summary().as_text().splitlines()) < 2 * 17 + 12
    shown = np.array(line_of(res.summary(), "q = 0.3").split()[3:], float)
    np.testing.assert_allclose(shown, res[0.3].params, atol=5e-5)
    effect = res.get_margeff(variables="d")
    assert line_of(effect.summary(), "q = 0.3").split()[4] == f"{effect[0.3].bse.item():.4f}"


def test_stars_follow_the_p_values():
    res = fitted("tobit")
    for term, pvalue in res.pvalues.items():
        expected = np.searchsorted([-0.10, -0.05, -0.01], -pvalue)
        assert line_of(res.summary(stars=True), term).count("*") == expected
    assert "*" not in res.summary().as_text() + line_of(res.summary(stars=True), "sigma")


def test_decimal_points_line_up():
    res = cqreg.tobit("I(1000 * y) ~ x + I(1e6 * d)", DATA).fit()
    lines = [line_of(res.summary(), term) for term in res.params.index]
    ends = {line.rindex(".") for line in lines}
    assert len(ends) == 1


@given(st.floats(1e-300, 1e300), st.floats(1e-3, 1), st.integers(1, 8))
def test_any_size_keeps_its_digits(value, ratio, digits):
    notation = shared_notation([value], [value * ratio], digits)
    assert float(notation(-value)) == pytest.approx(-value, rel=5.001 * 10.0**-digits, abs=0)
    assert float(notation(value * ratio)) == pytest.approx(value * ratio, rel=0.5, abs=0)
    assert len(notation(value)) <= digits + 11


@given(st.lists(st.integers(1, 40), min_size=1, max_size=30), st.integers(1, 100))
def test_panels_hold_every_column_once(widths, room):
    titles = tuple(map(str, range(len(widths))))
    table = Table((titles,), (Row("row", tuple(map(Cell, titles))),))
    runs = [panel.header[0] for panel in table.panels(widths, room)]
    assert sum(runs, ()) == titles
    assert all(len(run) == 1 or sum(widths[int(k)] for k in run) <= room for run in runs)


def test_long_and_wide_names_come_out_whole():
    long, wide = "household_" * 6, "所得"
    data = DATA.rename(columns={"x": long, "k": wide})
    summary = cqreg.quantreg(f"latent ~ {long} + {wide} + d", data).fit(**ANALYTIC).summary()
    assert long in summary.as_text().splitlines()
    assert len(line_of(summary, wide)) + 2 == len(line_of(summary, "d"))


def test_csv_has_every_digit():
    res = fitted("cqiv")
    rows = {row[0]: row[1:4] for row in reversed(csv_rows(res.summary()))}
    assert list(map(float, rows["d"])) == list(res.params.loc["d"])
    assert list(map(float, rows["d (std err)"])) == list(res.bse.loc["d"])
    assert list(map(float, rows["d (upper)"])) == list(
        res.conf_int().xs("d", level="term")["upper"]
    )


@pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
@pytest.mark.parametrize("model", MODELS)
def test_names_stay_text(model):
    res = awkward(model)
    for summary in (res.summary(), res.get_margeff().summary(), cqreg.compare({NAMES[2]: res})):
        page = ElementTree.fromstring(summary.as_html())
        assert not {"b", "i"} & {element.tag for element in page.iter()}
        assert {NAMES[1], "g[T.<i>]"} <= {cell.text for cell in page.iter("th")}
        cells = [cell for row in csv_rows(summary) for cell in row]
        assert NAMES[1] in cells
        assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
        assert r"\$x\_1\$ 5\%" in summary.as_latex()
    assert f"'{NAMES[2]}" in cells


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed.")
def test_latex_compiles_and_fits_the_page(tmp_path, budget):
    shares = cqreg.cqiv("alcohol ~ logexp2 + nkids | logexp ~ logincome", budget)
    usual = shares.fit([0.25, 0.5, 0.75], **ANALYTIC).summary()
    assert usual.as_latex().count(r"q = 0.25 & q = 0.5 & q = 0.75") == 1
    tiny = cqreg.quantreg("latent ~ I(1e9 * x) + I(d / 1e9)", DATA).fit(Q, **ANALYTIC)
    fits = [*map(fitted, ALL), tiny, awkward(), awkward(q=tuple(np.arange(1, 10) / 10))]
    summaries = [usual, cqreg.compare(dict(zip(NAMES, fits, strict=False)), stars=True)]
    summaries += [res.summary(stars=True) for res in fits]
    body = "\\clearpage\n".join(summary.as_latex() for summary in summaries)
    body += summaries[1].as_latex(caption=" ".join(NAMES), label="tab:a_1")
    # Margins of an inch, and a \makebox that hides no excess width.
    preamble = r"\usepackage{booktabs}\textwidth=6.5in\renewcommand{\makebox}[2][]{\hbox{#2}}"
    source = rf"\documentclass{{article}}{preamble}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    command = [
        "pdflatex",
        "-interaction=nonstopmode",
        "-draftmode",
        "-no-shell-escape",
        "tables.tex",
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert r"Overfull \hbox" not in run.stdout


def test_compare_has_a_column_for_each_quantile_of_each_fit():
    cqiv, tobit, heckman = fitted("cqiv"), fitted("tobit"), fitted("heckman")
    rows = csv_rows(cqreg.compare({"CQIV": cqiv, "Tobit": tobit, "Heckman": heckman}))
    assert ["", "CQIV", "CQIV", "CQIV", "Tobit", "Heckman"] in rows
    assert ["", "q = 0.4", "q = 0.6", "q = 0.8", "", ""] in rows
    cells = {row[0]: row[1:] for row in rows}
    assert list(map(float, cells["x (std err)"])) == [
        *cqiv.bse.loc["x"],
        tobit.bse["x"],
        heckman.bse["x"],
    ]
    assert cells["tenure"] == ["", "", "", "", repr(float(heckman.params["tenure"]))]
    assert cells["Outcome"] == ["y", "y", "y", "y_both", "wage"]
    assert float(cells["Log-likelihood"][3]) == tobit.llf
    assert float(cells["rho"][4]) == heckman.rho


def test_compare_takes_lists_and_effects():
    effects = [fitted(name).get_margeff() for name in ("tobit", "cqiv no errors")]
    summary = cqreg.compare(effects)
    assert "(1)" in summary.as_text()
    assert line_of(summary, "x").split()[1] == f"{effects[0].params['x']:.4f}"
    with pytest.raises(cqreg.CQRegError, match=r"'a' is a Heckman.*fit\(\)"):
        cqreg.compare({"a": cqreg.heckman("wage ~ x", DATA, selection=SELECTION)})
    with pytest.raises(cqreg.CQRegError, match="in a dict"):
        cqreg.compare(fitted("tobit"))
