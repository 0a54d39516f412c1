"""Collinearity, scaling, ties, tiny samples and poor first stages."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import cqreg
from cqreg import DataError, NotIdentifiedWarning, SpecificationWarning, WeakInstrumentWarning
from tests.awkward.cases import (
    CQIV,
    QUANTREG,
    SCFCQ,
    assert_same,
    control_function_models,
    each,
    endogenous_models,
    every_model,
)


@every_model
def test_collinear_columns_are_named(case):
    data = case.data.assign(both=lambda data: 2 * data["x"] - data["w"], same=3.0, text="a")
    with pytest.raises(DataError, match="'both' is collinear with 'x', 'w'"):
        case.model(data, "x + w + z2 + both")
    for constant in ("same", "text", "C(same)"):
        with pytest.raises(DataError, match="is constant in the sample") as caught:
            case.model(data, f"x + {constant}")
        assert repr(constant) in str(caught.value)


@endogenous_models
def test_collinear_instrument(case):
    with pytest.raises(DataError, match="'z' is collinear with 'Intercept', 'x'"):
        case.model(case.data.assign(z=lambda data: 1 - data["x"]))


@each(CQIV, SCFCQ)
def test_dummy_that_is_constant_among_the_selected_rows(case):
    data = case.data
    data["rare"] = ((data["y"] == 0) & (data["x"] < -1.3)).astype(int)
    with pytest.warns(NotIdentifiedWarning, match="'rare' at q = 0.5 is not identified"):
        results = case.run(case.model(data, "x + w + rare"), cov_type="weighted_bootstrap", reps=5)
    assert np.isnan(results.params["rare"])
    assert np.isfinite(results.bse.drop("rare")).all()
    assert results.params["d"] == pytest.approx(1, abs=0.3)


@every_model
def test_units_only_scale_the_coefficients(case):
    data, units = case.data, {"x": 1e9, "w": 1e-6, "d": 1e-5, "z": 1e7, "y": 1e4}
    scaled = data.assign(**{name: data[name] * unit for name, unit in units.items()})
    results, expected = (
        case.run(case.model(frame), cov_type="analytic") for frame in (scaled, data)
    )
    units["vhat"] = units["d"] if case.name == "tobit" else 1.0
    back = [units.get(name, 1.0) / units["y"] for name in results.params.index]
    np.testing.assert_allclose(results.params * back, expected.params, rtol=1e-6)
    np.testing.assert_allclose(results.bse * back, expected.bse, rtol=1e-5)


@every_model
def test_calendar_years_and_their_squares(case):
    data = case.data.assign(t=lambda data: (5 * data["x"]).round().astype(int))
    results = case.fit(data.assign(t=data["t"] + 2010), "t + I(t**2) + w")
    expected = case.fit(data, "t + I(t**2) + w")
    for name in ("w", "I(t ** 2)"):
        assert results.params[name] == pytest.approx(expected.params[name], rel=1e-6)


def least_check_loss(y, x, q):
    """The optimum of the dual linear program."""
    return -linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(q - 1, q)).fun


@pytest.mark.parametrize("q", [0.1, 0.5, 0.75])
@pytest.mark.parametrize("exog", ["g + w", "g + w + x"])
@pytest.mark.filterwarnings("ignore:.*through a heap")
def test_ties_duplicates_and_dummies_reach_the_optimum(q, exog):
    data = QUANTREG.data.assign(y=lambda data: data["y"].round())
    data = pd.concat([data.iloc[:150]] * 2)
    results = cqreg.quantreg(f"y ~ {exog}", data).fit(q, cov_type="none")
    x = pd.get_dummies(data[exog.split(" + ")]).to_numpy(dtype=float)
    loss = (results.resid * (q - (results.resid < 0))).sum()
    assert loss == pytest.approx(least_check_loss(data["y"].to_numpy(), x, q), rel=1e-9)


def test_endogenous_variable_with_33_values(budget):
    results = cqreg.quantreg("alcohol ~ nkids | logexp ~ logincome", budget).fit(cov_type="none")
    vhat = results.first_stage.control["vhat"]
    x = np.column_stack([np.ones(len(budget)), budget[["nkids", "logexp"]], vhat])
    best = least_check_loss(budget["alcohol"].to_numpy(), x, 0.5)
    assert results.resid.abs().sum() / 2 == pytest.approx(best, rel=1e-9)


@every_model
def test_too_few_rows(case):
    with pytest.raises(DataError, match="no rows"):
        case.model(case.data.iloc[:0])
    with pytest.raises(DataError, match=r"3 rows for \d coefficients"):
        case.model(case.data.iloc[:3])
    with pytest.raises(DataError, match="No rows are left to fit: subset"):
        case.model(subset="x > 9")
    with pytest.raises(DataError, match=r"No rows are left to fit.*'x' \(400\)"):
        case.model(case.data.assign(x=np.nan))


@control_function_models
def test_binary_and_few_valued_endogenous_variables(case):
    data = case.data
    with pytest.raises(DataError, match="'d' is binary"):
        case.model(data.assign(d=data["d"] > 5))
    coarse = data.assign(d=(2 * data["d"]).round().clip(7, 13))
    with pytest.warns(SpecificationWarning, match="'d' has only 7 distinct values"):
        case.fit(coarse)


@endogenous_models
@pytest.mark.filterwarnings("ignore:.*the rows selected clear the limit by only")
def test_weak_instrument(case):
    with pytest.warns(WeakInstrumentWarning, match="instruments for 'd' are weak"):
        results = case.fit(case.data.assign(z=lambda data: data["z"] + 15 * data["z2"]))
    assert results.first_stage.diagnostics.loc["d", "f_stat"] < 10


@endogenous_models
def test_duplicated_rows_are_weights_of_two(case):
    data = case.data
    twice = case.fit(pd.concat([data, data.iloc[:100]]))
    weighted = case.fit(data, weights=np.where(data.index < 100, 2, 1))
    if case.name == "tobit":
        assert_same(weighted, twice)
    else:  # The control's clip and the bandwidths depend on the number of rows.
        np.testing.assert_allclose(
            weighted.params[["x", "w", "d"]], twice.params[["x", "w", "d"]], atol=0.03
        )
