"""IV quantile regression against R's roots, plain implementations, and known coefficients."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

import cqreg
from benchmarks.replicate.treatments import Treatment
from cqreg import (
    CQRegError,
    DataError,
    FormulaError,
    NotIdentifiedError,
    NotIdentifiedWarning,
    SpecificationWarning,
    WeakInstrumentWarning,
)
from tests import slow

SAVINGS = "nettfa ~ inc + age + fsize + marr + pira | p401k ~ e401k"
BINARY, CONTINUOUS = Treatment(), Treatment(binary=False)
WEAK = Treatment(strength=0.15)
METHODS = pytest.mark.parametrize("method", ["inverse", "smoothed"])


def draw(design, n=600, seed=0):
    return design.draw(np.random.default_rng(seed), n)


def fit(design, data, q=0.5, weights=None, limits=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqreg.CQRegWarning)
        return cqreg.ivqr(design.formula, data, weights=weights, **(limits or {})).fit(q, **options)


def matrices(data):
    """x, the instruments, and the least-squares fit of d on both."""
    x, z = np.column_stack([np.ones(len(data)), data["x"]]), data.filter(regex="^z").to_numpy()
    both = np.hstack([x, z])
    return x, z, both @ np.linalg.lstsq(both, data["d"], rcond=None)[0]


@pytest.fixture(scope="module")
def savings():
    return cqreg.ivqr(SAVINGS, cqreg.datasets.load_401k())


def test_the_roots_are_those_of_r(savings):
    """The roots come from rq.fit.br, and the rest from an independent prototype."""
    res = savings.fit([0.25, 0.5])
    assert_allclose(res.params.loc["p401k"], [3.7537335, 4.9712471], atol=1e-6)
    assert_allclose(res.bse.loc["p401k"], [0.3341, 0.5244], atol=1e-4)
    sets = res.robust_set()
    assert_allclose([sets[0.25], sets[0.5]], [[(3.125, 4.301)], [(4.008, 6.402)]], atol=1e-3)
    assert res[0.5].robust_set() == sets[0.5]
    smoothed = savings.fit([0.25, 0.5], method="smoothed")
    assert_allclose(smoothed.params.loc["p401k"], [3.8403, 5.1374], atol=3e-4)
    assert_allclose(smoothed.diagnostics["bandwidth"], [1.708, 1.504], atol=2e-3)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.3, 0.5, 0.7]), st.booleans())
def test_the_instrument_has_no_coefficient_at_the_estimate(seed, q, weighted):
    data = draw(CONTINUOUS, 151, seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, 151) if weighted else np.ones(151)
    params = fit(CONTINUOUS, data, q, weights).params
    x, z, _ = matrices(data)
    both, roots = np.hstack([x, z]), np.sqrt(weights)
    phi = both @ np.linalg.lstsq(both * roots[:, None], data["d"] * roots, rcond=None)[0]
    rest = (data["y"] - params["d"] * data["d"]).to_numpy()
    found = slow.highs(np.column_stack([x, phi]), rest, q, weights)
    assert_allclose(found, [params["Intercept"], params["x"], 0], atol=1e-6)


@pytest.mark.parametrize("bandwidth", [0.2, 1e4])
def test_the_smoothed_equations_hold(bandwidth):
    data = draw(CONTINUOUS)
    res = fit(CONTINUOUS, data, 0.3, method="smoothed", bandwidth=bandwidth)
    x, _, phi = matrices(data)
    ramp = np.clip((1 - res.resid / bandwidth) / 2, 0, 1)
    assert_allclose((ramp - 0.3) @ np.column_stack([x, phi]), 0, atol=1e-6)
    if bandwidth > 100:
        two_stage = np.linalg.lstsq(np.column_stack([x, phi]), data["y"], rcond=None)[0]
        assert_allclose(res.params[["x", "d"]], two_stage[1:], rtol=1e-6)
        pulls = (
            np.linalg.pinv(np.column_stack([x, phi])) * (res.resid - res.resid.mean()).to_numpy()
        )
        assert_allclose(res.bse, np.linalg.norm(pulls, axis=1), rtol=2e-3)
        assert_allclose(res.robust_set(), fit(CONTINUOUS, data, 0.3).robust_set(), atol=0.01)


def test_the_covariance_is_powells_sandwich():
    data = draw(CONTINUOUS).assign(village=np.arange(600) % 40)
    x, _, phi = matrices(data)
    a, b = np.column_stack([x, phi]), np.column_stack([x, data["d"]])
    res, pulls, scores = fit(CONTINUOUS, data, [0.3, 0.6]), [], []
    for q, r in res.resid.items():
        spread = min(r.std(ddof=0), np.ptp(slow.percentile(r, [0.25, 0.75])) / 1.349)
        density = norm.pdf(r, scale=0.9 * spread * 600**-0.2)
        pulls.append(np.linalg.solve(a.T * density @ b, a.T))
        scores.append(pulls[-1] * (q - np.where(r.abs() < 1e-8, 0.5, r < 0)))
    signs = np.kron([[0.21, 0.12], [0.12, 0.24]], np.ones((3, 3)))
    assert_allclose(res.cov_params(), signs * (np.vstack(pulls) @ np.vstack(pulls).T), rtol=1e-5)
    sums = pd.DataFrame(np.vstack(scores).T).groupby(data["village"]).sum().to_numpy()
    clustered = fit(CONTINUOUS, data, [0.3, 0.6], cluster="village")
    assert_allclose(clustered.cov_params(), sums.T @ sums * 40 / 39, rtol=1e-4, atol=1e-9)


def rank_score_statistic(data, a, q):
    x, z, _ = matrices(data)
    n, rest = len(data), (data["y"] - a * data["d"]).to_numpy()
    r = rest - x @ slow.highs(x, rest, q)
    on, scores = np.abs(r) < 1e-8, q - (r < 0)
    scores[on] = np.linalg.solve(x[on].T, -x[~on].T @ scores[~on])
    shape = 1.5 * norm.pdf(norm.ppf(q)) ** 2 / (2 * norm.ppf(q) ** 2 + 1)
    half = (norm.ppf(0.975) ** 2 * shape / n) ** (1 / 3)
    spread = min(r.std(), np.ptp(slow.percentile(r, [0.25, 0.75])) / 1.349)
    kernel = norm.pdf(r / (spread * (norm.ppf(q + half) - norm.ppf(q - half))))
    z = z - x @ np.linalg.solve(x.T * kernel @ x, x.T * kernel @ z)
    return scores @ z @ np.linalg.solve(z.T @ z, z.T @ scores) / (q * (1 - q))


@pytest.mark.parametrize(
    ("design", "df"), [(BINARY, 1), (CONTINUOUS, 3), (Treatment(strength=0.5), 1)]
)
def test_the_robust_set_holds_the_values_that_a_plain_test_accepts(design, df):
    data = draw(design, 301)
    pieces, critical = fit(design, data, 0.4).robust_set(0.1), chi2.ppf(0.9, df)
    ends = [end for piece in pieces for end in piece if np.isfinite(end)]
    for a in (-500, 500, *np.add.outer(ends, [-0.003, 0.003]).ravel()):
        inside = any(low <= a <= high for low, high in pieces)
        assert inside == (rank_score_statistic(data, a, 0.4) <= critical)


def test_contradictory_instruments_leave_an_empty_set():
    data = draw(CONTINUOUS).eval("y = y + z1 - z2")
    res = fit(CONTINUOUS, data)
    assert res.robust_set() == []
    assert res.overid_test().pvalue < 1e-6
    assert res.plot_robust_set().axes[0].get_title() == "q = 0.5: empty"


@METHODS
@pytest.mark.parametrize("left", [None, 1.25])
def test_units_and_row_order_change_nothing(method, left):
    data = draw(Treatment(binary=False, left=left))
    res = fit(CONTINUOUS, data, limits={"left": left}, method=method)
    other = data[::-1].eval("y = 1e6 * y\nx = 2000 + x / 100\nd = -d / 1e3\nz1 = 1e5 * z1 + z2")
    moved = fit(CONTINUOUS, other, limits={"left": left and 1e6 * left}, method=method)
    assert_allclose(moved.params["d"], -1e9 * res.params["d"], rtol=1e-6)
    assert_allclose(moved.bse["d"], 1e9 * res.bse["d"], rtol=1e-5)
    assert_allclose(np.ravel(moved.robust_set()), -1e9 * np.ravel(res.robust_set())[::-1], 1e-4)


@METHODS
def test_right_censoring_mirrors_left(method):
    data = draw(Treatment(left=2))
    left = fit(BINARY, data, 0.6, limits={"left": 2}, method=method)
    right = fit(BINARY, data.eval("y = -y"), 0.4, limits={"right": -2}, method=method)
    assert_allclose(right.params, -left.params, atol=1e-7)
    assert_allclose(right.bse, left.bse, rtol=1e-6)


@METHODS
@pytest.mark.parametrize("left", [None, 1.25])
def test_whole_weights_are_repeated_rows(method, left):
    data, counts = draw(Treatment(binary=False, left=left)), np.arange(600) % 4
    options = {"limits": {"left": left}, "method": method}
    weighted = fit(CONTINUOUS, data, 0.55, 2.5 * counts, **options)
    repeated = fit(CONTINUOUS, data.loc[data.index.repeat(counts)], 0.55, **options)
    assert_allclose(weighted.params, repeated.params, atol=1e-6)


@pytest.mark.parametrize(
    ("design", "method"),
    [
        (Treatment(left=2), "inverse"),
        (Treatment(left=2), "smoothed"),
        (Treatment(left=1, right=4.5), "inverse"),
        (Treatment(binary=False, right=3), "inverse"),
    ],
)
def test_censored_estimates_are_near_the_truth(design, method):
    data, limits = draw(design, 20_000), {"left": design.left, "right": design.right}
    res = fit(design, data, limits=limits, method=method)
    error, ignoring = res.bse["d"], fit(design, data).params["d"]
    assert abs(res.params["d"] - design.effect(0.5)) < 3 * error < 0.2
    assert abs(ignoring - design.effect(0.5)) > 3 * error


@METHODS
@pytest.mark.parametrize("cov_type", ["weighted_bootstrap", "pairs_bootstrap"])
def test_the_bootstraps_agree_with_the_sandwich(method, cov_type):
    data = draw(Treatment(left=1), 2000)
    options = {"limits": {"left": 1}, "method": method}
    drawn = fit(BINARY, data, cov_type=cov_type, reps=60, n_jobs=1, **options)
    assert_allclose(drawn.bse, fit(BINARY, data, **options).bse, rtol=0.4)
    assert drawn.diagnostics["failed_reps"].sum() == 0


def test_copies_of_a_row_in_one_cluster_count_once():
    data = draw(CONTINUOUS)
    copies = data.loc[data.index.repeat(4)]
    once, fourfold = (
        fit(CONTINUOUS, rows, cluster=rows.index.to_numpy()) for rows in (data, copies)
    )
    assert_allclose(fourfold.bse, once.bse, rtol=0.15)
    assert_allclose(fourfold.robust_set(), once.robust_set(), atol=0.01)
    assert_allclose(fourfold.overid_test().statistic, once.overid_test().statistic, rtol=0.15)


def test_exogeneity_is_rejected_only_where_it_fails():
    assert fit(BINARY, draw(BINARY, 2000), [0.3, 0.6]).exogeneity_test().pvalue < 1e-4
    test = fit(BINARY, draw(Treatment(rho=0), 2000), [0.3, 0.6]).exogeneity_test()
    assert (test.df, test.pvalue > 0.05) == (2, True)


def test_terms_made_from_the_treatment_are_instrumented():
    data = draw(BINARY).eval("dx = d * x\nzx = z * x")
    listed = cqreg.ivqr("y ~ x | d + dx ~ z + zx", data).fit()
    for formula, name in (("y ~ d:x + x | d ~ z + z:x", "d:x"), ("y ~ dx + x | d ~ z + zx", "dx")):
        res = cqreg.ivqr(formula, data).fit()
        order = ["Intercept", "x", "d", name]
        assert_allclose(res.params[order], listed.params, atol=1e-7)
        assert_allclose(res.cov_params().loc[order, order], listed.cov_params(), rtol=1e-5)
    with pytest.raises(FormulaError, match=r"'d:x', 'd'.*z:x for d:x"):
        cqreg.ivqr("y ~ x + d:x | d ~ z", data)
    with pytest.raises(CQRegError, match="one endogenous column"):
        listed.robust_set()
    with pytest.raises(CQRegError, match="method='smoothed'"):
        listed.model.fit(method="inverse")


def test_a_treatment_may_be_text_or_have_several_arms():
    data = draw(BINARY)
    named = cqreg.ivqr(BINARY.formula, data.assign(d=data["d"].map({0: "no", 1: "yes"}))).fit()
    assert_allclose(named.params["d[T.yes]"], fit(BINARY, data).params["d"])
    random = np.random.default_rng(0)
    offer, e = random.integers(3, size=4000), random.standard_normal(4000)
    arm = offer * (e + random.standard_normal(4000) > -0.5)
    arms = {"y": e + np.array([0, 1, -2])[arm], "arm": arm, "offer": offer}
    res = cqreg.ivqr("y ~ 1 | C(arm) ~ C(offer)", arms).fit()
    assert_allclose(res.params, [0, 1, -2], atol=0.25)


@pytest.mark.parametrize("formula", ["y ~ 1 | d ~ z", "y ~ 0 + x | d ~ z", "y ~ 0 | d ~ z"])
def test_formulas_with_few_terms(formula):
    data = draw(BINARY, 3000)
    data = data if "x" in formula else data.eval("y = y - x")
    res = cqreg.ivqr(formula, data).fit()
    ((low, high),) = res.robust_set(0.01)
    assert 0.5 < low < 1 < high < 1.5


def test_further_first_stage_terms_are_instruments():
    data = draw(CONTINUOUS)
    res = cqreg.ivqr("y ~ x | d ~ z1", data, extra_instruments="z2 + z3").fit()
    earlier = cqreg.ivqr("y ~ x | d ~ z1", data, first_stage_exog="x + z2 + z3").fit()
    np.testing.assert_allclose(earlier.params, res.params)
    assert_allclose(res.params, fit(CONTINUOUS, data).params, atol=1e-7)
    with pytest.raises(FormulaError, match="use it as an instrument"):
        cqreg.ivqr(CONTINUOUS.formula, data, first_stage_exog="x + I(d**2)")


def test_a_weak_instrument_puts_the_set_in_the_summary():
    with pytest.warns(WeakInstrumentWarning, match=r"robust_set\(\)"):
        res = cqreg.ivqr(WEAK.formula, draw(WEAK)).fit()
    assert_allclose(res.diagnostics["f_stat"], res.first_stage.diagnostics["f_stat"])
    assert np.isinf(res.robust_set()).any()
    assert "robust set for 'd' is" in " ".join(res.summary().as_text().split())
    assert "robust set" not in fit(BINARY, draw(BINARY)).summary().as_text()


def test_instruments_that_move_two_variables_alike_are_weak():
    data = draw(CONTINUOUS).assign(noise=np.random.default_rng(1).standard_normal(600))
    with pytest.warns(WeakInstrumentWarning, match="given the other endogenous"):
        res = cqreg.ivqr("y ~ x | d + d2 ~ z1 + z2 + z3", data.eval("d2 = d + noise")).fit()
    assert (res.first_stage.diagnostics["f_stat"] > 50).all()


def test_a_quantile_without_a_root_has_a_set(tmp_path):
    """The offer itself lowers the bottom outcomes, where nobody takes the treatment."""
    z, e = np.arange(401) % 2, np.random.default_rng(0).standard_normal(401)
    e[z == 1] = np.where(np.arange(200) < 60, -5 - np.abs(e[z == 1]), e[z == 1])
    d = z * (e > -1)
    model = cqreg.ivqr("y ~ 1 | d ~ z", {"y": e + d, "d": d, "z": z})
    with pytest.raises(NotIdentifiedError, match="robust set for 'd' is empty") as caught:
        model.fit(0.1)
    assert pickle.loads(pickle.dumps(caught.value)).robust_set(0.1) == []
    with pytest.warns(NotIdentifiedWarning, match="q = 0.1"):
        res = model.fit([0.1, 0.8])
    res.save(tmp_path / "fit.cqreg")
    sets = cqreg.load(tmp_path / "fit.cqreg").robust_set()
    assert res.params[0.1].isna().all()
    assert sets == res.robust_set()
    assert (len(sets[0.1]), bool(sets[0.8])) == (0, True)


def test_a_quantile_at_the_limit_is_never_reported_in_silence():
    design = Treatment(left=4.2)  # The median of the untreated is at most 4.
    for seed in range(12):
        with warnings.catch_warnings():
            warnings.simplefilter("error", cqreg.CQRegWarning)
            with pytest.raises((NotIdentifiedError, cqreg.CQRegWarning)):
                cqreg.ivqr(design.formula, draw(design, 1000, seed), left=4.2).fit()


def test_a_level_that_is_wholly_censored_spoils_no_other_coefficient():
    data = draw(Treatment(left=1), 1000).assign(rare=np.arange(1000) < 5)
    data.loc[:4, "y"] = 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqreg.CQRegWarning)
        res = cqreg.ivqr("y ~ x + rare | d ~ z", data, left=1).fit(0.7)
    without = fit(BINARY, data[5:], 0.7, limits={"left": 1})
    assert np.isnan(res.params["rare"])
    assert_allclose(res.params["d"], without.params["d"], atol=without.bse["d"] / 2)


@METHODS
def test_a_heap_is_reported(method):
    with pytest.warns(SpecificationWarning, match="heap"):
        cqreg.ivqr(BINARY.formula, draw(BINARY).round()).fit(method=method)


def test_a_pile_without_a_limit_is_reported():
    data = draw(Treatment(left=2))
    with pytest.warns(SpecificationWarning, match=r"pass left=2\. If not.*left=-np.inf"):
        cqreg.ivqr(BINARY.formula, data).fit()
    assert "Warning" not in cqreg.ivqr(BINARY.formula, data, left=-np.inf).fit().summary().as_text()


def test_the_plot_shades_the_set():
    res = fit(BINARY, draw(BINARY), [0.4, 0.6])
    for panel, pieces in zip(
        res.plot_robust_set(0.1).axes, res.robust_set(0.1).values(), strict=True
    ):
        shaded = [
            p.get_path().get_extents(p.get_patch_transform()).intervalx for p in panel.patches
        ]
        assert_allclose(shaded, pieces)


@pytest.mark.parametrize("model", [cqreg.cqiv, cqreg.quantreg])
def test_control_variables_point_here(model):
    with pytest.raises(DataError, match=r"binary.*cqreg\.ivqr"):
        model(BINARY.formula, draw(Treatment(left=0)))
    data = draw(Treatment(binary=False, strength=0.03, left=0))
    with pytest.warns(WeakInstrumentWarning, match=r"cqreg\.ivqr.*robust_set"):
        model(CONTINUOUS.formula, data, first_stage="ols").fit(cov_type="none")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "grid"}, "'inverse', 'smoothed'"),
        ({"bandwidth": 1}, "add method='smoothed'"),
        ({"method": "smoothed", "bandwidth": 0}, "positive"),
        ({"drop1": 10}, "Did you mean 0.1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(CQRegError, match=message):
        fit(BINARY, draw(BINARY), **options)


def test_something_must_be_endogenous():
    with pytest.raises(FormulaError, match="use quantreg"):
        cqreg.ivqr("y ~ x + d", draw(BINARY))
