"""Doing what a message says gives the model that was meant, which is built here another way."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqreg
from tests.awkward.cases import TOBIT
from tests.awkward.test_advice import advice

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")

DATA = TOBIT.data.assign(
    state=lambda f: f["firm"] % 4, year=lambda f: f.index % 5, wt=lambda f: 1 + f["z2"] ** 2
)
ONE = np.ones((len(DATA), 1))


def dummies(*names):
    return pd.get_dummies(DATA.groupby(list(names)).ngroup()).to_numpy(float)


def times(columns, name):
    return columns * DATA[[name]].to_numpy()


def assert_spans(formula, *columns, **options):
    """The formula's fit is that on x and these columns."""
    vectors, sizes, _ = np.linalg.svd(np.column_stack([DATA["x"], *columns]), full_matrices=False)
    meant = cqreg.QuantReg(DATA["latent"], vectors[:, sizes > 1e-8], weights=DATA["wt"])
    found = cqreg.quantreg(f"latent ~ x {formula}", DATA, weights="wt", **options)
    assert_allclose(*(m.fit(0.43, cov_type="none").fittedvalues for m in (found, meant)), atol=1e-6)


STATE, TRENDS = dummies("state"), times(dummies("state"), "year")


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("state[year]", [STATE, TRENDS]),
        ("state[[year]]", [TRENDS]),
        ("state[year, d]", [STATE, TRENDS, times(STATE, "d")]),
        ("state^w[year]", [dummies("state", "w"), times(dummies("state", "w"), "year")]),
        ("state#c.year", [TRENDS]),
        ("c.year#i.state", [TRENDS]),
        ("i.state##c.year", [STATE, TRENDS]),
    ],
)
@pytest.mark.parametrize("other", ["g", "year"])
def test_slopes_among_the_absorbed_factors(term, meant, other):
    message = advice("(.*)", cqreg.quantreg, f"latent ~ x | {other} + {term}", DATA)
    assert advice("(.*)", cqreg.quantreg, "latent ~ x", DATA, absorb=f"{term} + g") == message
    absorbed = " + ".join([other, *re.findall(r"Absorb (\S+) in its place", message)])
    added = re.search("add (.*) to the regressors", message)[1]
    assert_spans(f"+ {added} | {absorbed}", dummies(other), *meant)


@pytest.mark.parametrize("term", ["state#year", "i.state#i.year", "state##year"])
def test_statas_cells_are_absorbed(term):
    assert_spans("", dummies("state", "year"), absorb=term)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("state#year", [dummies("state", "year")]),
        ("state#c.year", [TRENDS]),
        ("ib2.state##c.year", [STATE, TRENDS]),
        ("c.d#c.d", [DATA["d"] ** 2]),
        ("c.d##c.d", [DATA["d"], DATA["d"] ** 2]),
        ("c.d#c.d#state", [times(times(STATE, "d"), "d")]),
        ("c.d##c.z", [DATA[["d", "z"]], DATA["d"] * DATA["z"]]),
        ("i.state", [STATE]),
        ("i(state, year)", [TRENDS]),
        ("d^2", [DATA["d"] ** 2]),
    ],
)
def test_other_packages_products_and_powers(term, meant):
    written = advice(r"[Ww]rite (.*)\.$", cqreg.quantreg, f"latent ~ x + {term}", DATA)
    assert_spans(f"+ {written}", ONE, *meant)


def test_fixests_base_level_is_left_out_of_an_event_study():
    data = DATA.assign(treated=DATA["firm"] % 2)
    formula = "latent ~ {} | firm + year"
    term = advice(
        r"write (\S+( \S+)?:\w+)", cqreg.quantreg, formula.format("i(year, treated, ref=3)"), data
    )
    names = cqreg.quantreg(formula.format(term), data).exog_names
    assert [re.search(r"\[(\d)\]", name)[1] for name in names] == list("0124")


def test_dummies_are_absorbed_only_where_that_is_the_same_model():
    message = advice("(.*)", cqreg.quantreg, "y ~ C(id):x", DATA.assign(id=range(len(DATA))))
    assert "absorb" not in message


@pytest.mark.parametrize("factors", ["firm", "firm + year", "state^year"])
def test_dummies_offered_in_place_of_absorbed_factors(factors):
    terms = advice(r"write (C\(.*\))", cqreg.tobit, f"y ~ x | {factors}", DATA)
    assert_spans(f"+ {terms}", *(dummies(*term.split("^")) for term in factors.split(" + ")))
