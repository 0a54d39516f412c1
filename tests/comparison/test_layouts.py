"""Journal layouts: one term with a row a fit, panels, LaTeX labels, and legends."""

import pickle
import warnings

import docx
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pytest
import statsmodels.formula.api as smf

import cqreg
from tests.results.examples import DATA, fitted

Q = [0.4, 0.6]


@pytest.fixture(scope="module")
def fits():
    models = (cqreg.quantreg(f"{y} ~ x + d", DATA, weights="w") for y in ("latent", "z"))
    return {model.endog_names: model.fit(Q, cov_type="analytic") for model in models}


@pytest.fixture(scope="module")
def panels(fits):
    ols = smf.ols("latent ~ x", DATA).fit()
    return {"Panel A": {"QR": fits["latent"], "OLS": ols}, "Panel B & <c>": {"QR": fits["z"]}}


def test_one_term_has_a_row_for_each_fit(fits):
    frame = cqreg.compare(fits, term="d", decimals=5, stats=["N", "mean"]).as_frame()
    assert list(frame.columns) == ["q = 0.4", "q = 0.6", "Observations", "Outcome mean"]
    for k, (name, res) in enumerate(fits.items()):
        mean = np.average(DATA[name], weights=DATA["w"])
        assert list(frame.loc[name]) == [
            *(f"{b:.5f}" for b in res.params.loc["d"]),
            "400",
            f"{mean:.5f}",
        ]
        assert frame.iloc[2 * k + 1, 1] == f"({res.bse.loc['d', 0.6]:.5f})"
    assert cqreg.compare(list(fits.values()), term="d").as_frame().index[0] == "latent"


def test_a_term_must_be_one_row(fits):
    with pytest.raises(cqreg.CQRegError, match="matches no row"):
        cqreg.compare(fits, term="dd")
    with pytest.raises(cqreg.CQRegError, match="Name one of them"):
        cqreg.compare([fitted("cqiv")], term="g")


def test_panels_share_their_columns(panels, fits):
    frame = cqreg.compare(panels, keep="x", stats="N", decimals=3).as_frame()
    assert list(frame.columns) == [("QR", "q = 0.4"), ("QR", "q = 0.6"), ("OLS", "")]
    rows = ["x", "", "Observations"]
    assert list(frame.index) == ["Panel A", *rows, "Panel B & <c>", *rows]
    assert list(frame.iloc[5]) == [*(f"{b:.3f}" for b in fits["z"].params.loc["x"]), ""]


@pytest.mark.parametrize("term", [None, "x"])
def test_every_format_has_the_panels(panels, term, tmp_path):
    table = cqreg.compare(panels, term=term, extra={"Controls": [True] * (3 if term else 2)})
    assert "\nPanel B & <c>\n" in table.as_text()
    assert r"\textit{Panel B \& \textless{}c\textgreater{}}" in table.as_latex()
    assert "Panel B &amp; &lt;c&gt;</th></tr>" in table.as_html()
    assert "*Panel B & &lt;c>*" in table.as_markdown()
    assert "\nPanel B & <c>," in table.as_csv()
    table.save(tmp_path / "t.docx")
    table.save(tmp_path / "t.xlsx")
    word = [row.cells[0].text for row in docx.Document(tmp_path / "t.docx").tables[0].rows]
    excel = [cell.value for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]]
    assert {"Panel A", "Panel B & <c>"} <= set(word) & set(excel)


def test_heckmans_lambda_stands_over_its_error():
    res = fitted("heckman mle")
    frame = cqreg.compare([res], stats=["rho", "lambda"], decimals=3).as_frame()
    assert list(frame.iloc[-3::2, 0]) == [
        f"({res.ancillary.bse[k]:.3f})" for k in ("rho", "lambda")
    ]
    assert cqreg.compare([fitted("heckman")], stats="rho").as_frame().index[-1] == "rho"


def test_only_marked_text_is_latex():
    res = cqreg.quantreg("latent ~ x * g + d", DATA).fit(cov_type="none")
    labels = {"x": cqreg.latex(r"$\ln x$", "ln x"), "d": r"$\ln x$", "g": "a_b"}
    for table in (res.summary(labels=labels), cqreg.compare([res], labels=labels)):
        source = pickle.loads(pickle.dumps(table)).as_latex()
        assert "\n$\\ln x$ &" in source
        assert "\n$\\ln x$ $\\times$ a\\_b: b &" in source
        assert "\n\\$\\textbackslash{}ln x\\$ &" in source
        assert "\nln x " in table.as_text()
    marked = cqreg.latex("$R^2$")
    table = cqreg.compare({marked: res}, title=marked, notes=marked, extra={marked: [marked]})
    assert table.as_latex().count("$R^2$") == 5


def test_a_paper_can_do_without_the_warnings():
    res = fitted("cqiv unidentified")
    for make in (res.summary, res.get_margeff().summary, lambda **o: cqreg.compare([res], **o)):
        assert "Warning" in make().as_text()
        assert "Warning" not in make(warnings=False).as_text()
    assert "Warning: mine" in cqreg.compare([res], warnings=False, notes="Warning: mine").as_text()


def test_each_kind_of_warning_is_given_once(budget, tmp_path):
    model = cqreg.cqiv("alcohol ~ logexp2 + nkids | logexp ~ logincome", budget)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(np.arange(1, 50) / 50, cov_type="none")
    assert len(caught) <= 4 < len(res.caveats)
    assert caught[0].category is cqreg.NotIdentifiedWarning
    messages = " ".join(str(each.message) for each in caught)
    assert all(f"{caveat.q:g}" in messages for caveat in res.caveats)
    assert "standard error" not in messages
    assert "interval" not in messages
    res.save(tmp_path / "fit")
    assert cqreg.load(tmp_path / "fit").summary().as_text().count("Warning:") == len(caught)


def test_a_legend_in_the_users_panels_covers_no_data(fits):
    figure, axes = plt.subplots(1, 2, figsize=(7, 3))
    for ax, res in zip(axes, fits.values(), strict=True):
        res.plot("d", ax=ax)
    figure.canvas.draw()
    assert axes[1].get_legend() is None
    highest = axes[0].transData.transform((0, axes[0].dataLim.y1))[1]
    assert axes[0].get_legend().get_window_extent().y0 > highest


@pytest.mark.parametrize(
    ("name", "method", "arguments"),
    [
        ("cqiv", "plot", ()),
        ("cqiv", "plot_curves", ("d",)),
        ("cqiv", "plot_control", ()),
        ("cqiv", "plot_diagnostics", ()),
        ("ivqr", "plot_robust_set", ()),
        ("ahn_powell", "plot_bandwidth", ()),
    ],
)
def test_every_plot_can_do_without_its_legend(name, method, arguments):
    figure = getattr(fitted(name), method)(*arguments, legend=False)
    assert not figure.legends
    assert not any(ax.get_legend() for ax in figure.axes)


def test_plot_compare_takes_marginal_effects():
    effects = fitted("cqiv").get_margeff("latent")
    (ax,) = cqreg.plot_compare({"CQIV": effects}, "d", legend=False).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), effects.params.loc["d"])
    assert "latent" in ax.get_ylabel()
    assert ax.get_legend() is None
