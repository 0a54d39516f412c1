"""Interactions beside absorbed effects get the coefficients that they would beside dummies."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")

CODINGS = [
    "C(year)",
    "C(year, Treatment(2003))",
    "C(year, Treatment(reference=2004))",
    "C(year, contr.treatment(base=2001))",
    "C(year, contr.SAS)",
    "C(year, levels=[2002, 2000, 2001, 2003, 2004])",
    "C(year, Sum)",
    "C(year, Helmert)",
    "C(year, Diff)",
    "C(year, Poly)",
    "period",
]
# Each interaction, with what the effects explain of it.
INTERACTIONS = {
    "treated:{}": "treated",
    "{}:size": "size",
    "C(treated):{}": "C(treated)",
    "arm:{}": "arm",
    "size:C(treated):{}": "size:C(treated)",
    "x:{}": "",
}


def panel(seed, firms=24):
    random = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(5 * firms), 5)
    x, z, v, e = random.standard_normal((4, len(firm)))
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "treated": firm % 2, "x": x, "z": z})
    return data.assign(
        size=random.uniform(1, 3, firms)[firm],
        arm=np.array(["low", "mid", "none"])[firm % 3],
        period=pd.Categorical.from_codes(year, list("edcba")),
        w=random.uniform(0.5, 2, len(firm)),  # These make the optimum unique.
        d=z + v + year * data["treated"] / 2,
        y=firm / 9 + 1.3 * year * data["treated"] + z + 2 * v + e,
    )


def fit(formula, data, model=cqreg.quantreg, **options):
    built = model(formula, data, weights="w", **options)
    uncorrected = {"bias_correction": None} if isinstance(built, cqreg.MMQReg) else {}
    return built.fit(0.43, cov_type="none", **uncorrected)


def plain_names(params):
    return params.rename(lambda name: name.replace("[T.", "["))


@pytest.mark.parametrize("model", [cqreg.QuantReg, cqreg.MMQReg, cqreg.RIFReg])
@settings(max_examples=8, phases=[Phase.generate])
@given(st.sampled_from(CODINGS), st.sampled_from(list(INTERACTIONS)), st.integers(0, 999))
def test_absorbing_equals_dummies(model, coding, interaction, seed):
    data, term, margin = panel(seed), interaction.format(coding), INTERACTIONS[interaction]
    absorbed = fit(f"y ~ z + {term} | firm + year", data, model.from_formula)
    # The dummies' model is collinear with the margin in it, so it is given as columns.
    terms = " + ".join(filter(None, [margin, coding, term]))
    wide = cqreg.quantreg(f"y ~ {terms}", data)
    own = [name for name in wide.exog_names if name.count(":") == term.count(":")]
    columns = pd.DataFrame(wide.exog, columns=wide.exog_names)[own]
    effects = pd.get_dummies(data[["firm", "year"]].astype(str), drop_first=True, dtype=float)
    exog = pd.concat([data["z"], columns, effects.assign(const=1.0)], axis=1)
    dummies = model(data["y"], exog, weights=data["w"]).fit(0.43, cov_type="none")
    expected = plain_names(dummies.params[["z", *own]])
    found = plain_names(absorbed.params)
    assert sorted(found.index) == sorted(expected.index)
    assert_allclose(found[expected.index], expected, atol=1e-5)
    assert_allclose(absorbed.predict(data[7:19]), absorbed.fittedvalues[7:19], atol=1e-8)


@pytest.mark.parametrize("model", [cqreg.quantreg, cqreg.cqiv])
@pytest.mark.parametrize("rest", ["", "| d ~ z"])
def test_an_event_study_is_measured_from_its_named_year(model, rest):
    data = panel(1, 60).assign(y=lambda f: f["y"].clip(lower=-4))
    options = {"left": -4} if model is cqreg.cqiv else {}
    named, first = (
        fit(f"y ~ treated:{coding} | firm + year {rest}", data, model, **options)
        for coding in ("C(year, Treatment(2003))", "C(year)")
    )
    years = [2000, 2001, 2002, 2004]
    names = [f"treated:C(year, Treatment(2003))[{year}]" for year in years]
    from_2000 = np.r_[0, first.params[[f"treated:C(year)[{2001 + k}]" for k in range(4)]]]
    assert_allclose(named.params[names], np.delete(from_2000 - from_2000[3], 3), atol=1e-5)
    if rest:
        assert all(name in str(named.first_stage.summary()) for name in names)


def test_instruments_lose_their_named_base():
    results = fit("y ~ x | firm + year | d ~ treated:C(year, Treatment(2002))", panel(2))
    years = re.findall(r"\[(\d+)\]", str(results.first_stage.summary()))
    assert years == ["2000", "2001", "2003", "2004"]


def test_cells_of_two_factors_lose_the_cell_of_both_bases():
    data = panel(3).assign(half=lambda f: np.random.default_rng(0).integers(2, size=len(f)))
    names = fit("y ~ size:C(half, Treatment(1)):C(year, Treatment(2003)) | firm", data).params.index
    assert len(names) == 9
    assert not any("[1]" in name and "[2003]" in name for name in names)


@pytest.mark.parametrize("formula", ["y ~ {}", "y ~ C(arm, Treatment('mid')) + treated:{} | year"])
def test_a_base_that_is_not_in_the_sample(formula):
    with pytest.raises(cqreg.FormulaError, match=r"base level 2003 .* 'year' has 2000, 2001, 2002"):
        cqreg.quantreg(formula.format("C(year, Treatment(2003))"), panel(0), subset="year < 2003")


def test_a_fit_saved_in_format_2_keeps_its_first_year_until_it_is_fitted_again():
    saved = cqreg.load(Path(__file__).with_name("event_study.cqreg"))
    assert_allclose(saved.params, [0.343, 1.821, 2.991, 4.504], atol=1e-9)
    rows = pd.DataFrame({"firm": 1, "treated": 1, "year": range(2000, 2005)})
    assert_allclose(saved.predict(rows), saved.fittedvalues[5:10])
    again = saved.model.fit(0.43, cov_type="none")
    assert_allclose(again.params, np.array([0, 0.343, 1.821, 4.504]) - 2.991, atol=1e-9)
