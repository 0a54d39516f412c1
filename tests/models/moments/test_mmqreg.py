"""Quantiles by moments, against Stata, dummy regressions and known slopes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg
from benchmarks.replicate.panels import Layout, heteroskedastic, heteroskedastic_slope
from cqreg import DataError, SpecificationWarning
from cqreg._cli import main

PLAIN, NONE = {"bias_correction": None, "cov_type": "none"}, {"cov_type": "none"}
ANALYTIC, TAILS = {"cov_type": "analytic"}, [0.1, 0.9]
any_warning = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")


def panel(groups=150, periods=6, seed=0, **layout):
    random = np.random.default_rng(seed)
    data = heteroskedastic(Layout(groups, periods, **layout), random)
    return data.assign(w=random.uniform(0.5, 2, len(data)), z=random.standard_normal(len(data)))


def with_dummies(data, factors, q):
    """The slopes, β, γ and fitted quantiles, by weighted least squares on every dummy."""
    dummies = pd.get_dummies(data[factors].astype(str)).to_numpy(float)
    matrix, w, y = np.c_[data[["x", "z"]], dummies], data["w"].to_numpy(), data["y"].to_numpy()
    solver = np.linalg.pinv(matrix * np.sqrt(w)[:, None]) * np.sqrt(w)
    location = solver @ y
    residuals = y - matrix @ location
    scale = solver @ np.abs(residuals)
    errors = residuals / (matrix @ scale)
    order = np.argsort(errors)
    point = errors[order][np.searchsorted(np.cumsum(w[order]), q * w.sum())]
    own = location + point * scale
    return own[:2], location[:2], scale[:2], matrix @ own


@any_warning
def test_stata():
    """Stata 18's mmqreg 2.6, as the StatsPAI project recorded it, on the sample that they drew."""
    random, rows = np.random.default_rng(20261020), []
    for unit in range(60):
        level, spread = random.normal(), (1 + abs(random.normal())) / 2
        for period in range(5 + 2 * (unit % 5 > 0)):
            a, b = random.normal(0.3 * level), random.uniform(0, 2)
            error = random.chisquare(3) / 3 - 1 if unit % 2 else random.normal()
            error *= spread + (4 * b + 2 * abs(a) + period) / 10
            rows.append((unit, a, b, level + period / 5 + a - b / 2 + error))
    data = pd.DataFrame(rows, columns=["unit", "a", "b", "y"])
    # 99 of the 396 rows lie under the quartile exactly. Stata took the upper end of that interval.
    fit = cqreg.mmqreg("y ~ a + b + abs(a) | unit", data).fit(
        0.2500001, bias_correction=None, **ANALYTIC
    )
    assert_allclose(fit.location, [1.03475107285, -0.59031301376, -0.02791074590], 1e-8)
    assert_allclose(fit.scale, [-0.07715092024, 0.19791813407, 0.06741422748], 1e-8)
    assert_allclose(fit.params, [1.10245467850, -0.76399559927, -0.08706994010], 1e-8)
    variances = np.array([0.010552681294, 0.033180280440, 0.019993830265])
    assert_allclose(fit.moments.bse[:3], np.sqrt(variances * 60 / 59), 1e-8)
    # Stata takes the residuals' signs to be unrelated to the regressors, as in long groups.
    assert_allclose(fit.bse, np.sqrt([0.00769677, 0.03620478, 0.00915750]), 0.1)


@any_warning
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), factors=st.integers(1, 3), q=st.floats(0.05, 0.95))
def test_it_is_least_squares_on_dummies(seed, factors, q):
    layout = Layout(40, 12, factors=factors)
    data = panel(40, 12, seed, factors=factors).sample(frac=0.8, random_state=seed)
    fit = cqreg.mmqreg("y ~ x + z", data, absorb=layout.absorbed, weights="w").fit(q, **PLAIN)
    slopes, location, scale, fitted = with_dummies(data, layout.absorbed.split(" + "), q)
    assert_allclose([fit.params, fit.location, fit.scale], [slopes, location, scale], atol=1e-8)
    assert_allclose(fit.predict(data), fitted, atol=1e-7)


@any_warning
@pytest.mark.parametrize("periods", [5, 8])
def test_the_jackknife_combines_the_halves_in_time_whatever_the_rows_order(periods):
    data, half = panel(periods=periods, factors=2), (periods + 1) // 2

    def slopes(rows, **options):
        return cqreg.mmqreg("y ~ x + z | firm + year", rows).fit(TAILS, **options).params

    halves = slopes(data[data.year < half], **PLAIN) + slopes(
        data[data.year >= periods - half], **PLAIN
    )
    expected = (periods * slopes(data, **PLAIN) - half * halves / 2) / (periods - half)
    assert_allclose(slopes(data.sample(frac=1, random_state=0), **NONE), expected)


@any_warning
@pytest.mark.parametrize("order", ["year", "y"])
def test_the_jackknife_removes_most_of_the_bias_in_an_unbalanced_panel(order):
    data = panel(8000, 8, unbalanced=True).sort_values(order)
    model, truth = cqreg.mmqreg("y ~ x | firm", data), heteroskedastic_slope(0.9)
    assert model.fit(0.9, **PLAIN).params["x"] < truth - 0.1
    assert model.fit(0.9, **NONE).params["x"] == pytest.approx(truth, abs=0.06)


@pytest.mark.parametrize("absorb", [None, "firm + year"])
def test_analytic_errors_agree_with_the_bootstrap(absorb):
    data = panel(300, 8, factors=2)
    data["y"] = data["y"] if absorb else data["x"] + (1 + data["x"] / 2) * data["z"]
    model = cqreg.mmqreg("y ~ x", data, absorb=absorb, weights="w")
    analytic, drawn = model.fit(TAILS, **ANALYTIC), model.fit(TAILS, reps=400, n_jobs=1)
    assert_allclose(analytic.bse, drawn.bse, 0.15)
    assert_allclose(analytic.moments.bse, drawn.moments.bse, 0.15)


def test_terms_that_the_halves_leave_open():
    data = panel(periods=8).assign(late=lambda f: 1 * ((f.year > 4) & (f.firm % 2 == 0)))
    model = cqreg.mmqreg("y ~ z + late + C(year) | firm", data)
    fit, plain = model.fit(0.5, reps=20, n_jobs=1), model.fit(0.5, **PLAIN)
    years = fit.params.index.str.startswith("C(year)")
    assert_allclose(fit.params[years], plain.params[years])
    assert (fit.params != plain.params)[~years].all()
    assert np.isfinite(fit.bse).all()
    assert "alternate rows" in " ".join(fit.summary().as_text().split())


def test_everything_after_the_fit(tmp_path):
    data = panel(periods=10, factors=2)
    fit = cqreg.mmqreg("y ~ x + I(z**2) | firm + year", data).fit([0.25, 0.75], reps=30, n_jobs=1)
    assert_allclose((fit.resid < 0).mean(), [0.25, 0.75], atol=0.02)
    slope = 2 * data["z"].mean() * fit.params.loc["I(z ** 2)"]
    assert_allclose(fit.get_margeff().params.loc["z"], slope, 1e-5)
    assert fit.moments.pvalues["scale_x"] < 0.001 < fit.moments.pvalues["scale_I(z ** 2)"]
    fit.save(tmp_path / "fit.cqreg")
    loaded = cqreg.load(tmp_path / "fit.cqreg")
    assert_allclose(loaded[0.75].scale, fit.scale)
    assert_allclose(loaded.get_prediction(data[:5]).se, fit.get_prediction(data[:5]).se)
    assert_allclose(loaded.absorbed_effects["year"], fit.absorbed_effects["year"])


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (panel(500, 4), {"q": 0.75}, "too short"),
        (panel(500, 6), {"q": 0.9, "bias_correction": None}, "Pass bias_correction='jackknife'"),
        (panel().assign(y=lambda f: f.x**4 * f.z), {}, "scale is not positive"),
        (
            panel(600, 20).assign(
                y=lambda f: np.where(f.x > 1, f.z**2, -(f.z**2)), x=lambda f: f.x > 1
            ),
            {},
            "change the outcome's shape",
        ),
    ],
)
def test_warnings(data, options, words):
    with pytest.warns(SpecificationWarning) as given:
        cqreg.mmqreg("y ~ x | firm", data).fit(**options, **NONE)
    assert any(words in str(each.message) for each in given)


def test_the_command_line_can_turn_the_correction_off(tmp_path, capsys):
    panel().to_csv(tmp_path / "panel.csv", index=False)
    command = ["fit", "y ~ x | firm", str(tmp_path / "panel.csv"), "--model", "mmqreg"]
    for flags in ([], ["--bias-correction", "none"]):
        main([*command, "--cov-type", "none", *flags])
        assert ("halving" in capsys.readouterr().out) == (not flags)


def test_refusals():
    with pytest.raises(DataError, match="more than 2 rows"):
        cqreg.mmqreg("y ~ x | firm", panel(periods=2))
    with pytest.raises(cqreg.FormulaError, match="takes no instruments"):
        cqreg.mmqreg("y ~ 1 | firm | x ~ z", panel())
    with pytest.raises(cqreg.NotIdentifiedError, match="exactly"):
        cqreg.mmqreg("y ~ x | firm", panel().assign(y=lambda f: f.x + f.firm)).fit()
