"""Fitted and counterfactual distributions: against plain pooling, known truths and invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import cqreg
from benchmarks.replicate import distributions as designs
from cqreg._inference.bootstrap import Resampler

pytestmark = pytest.mark.filterwarnings("ignore:.*misses the sample")

GRID = 20
LEVELS = (np.arange(GRID) + 0.5) / GRID
NONE = {"grid": GRID, "cov_type": "none"}
FEW = {"grid": GRID, "reps": 8, "n_jobs": 1}
DECILES = [f"q{10 * k}" for k in range(1, 10)]
IV = "y ~ x + g + d2 | d ~ z"


def sample(n=400, seed=0):
    random = np.random.default_rng(seed)
    x, z, v, e = random.standard_normal((4, n))
    g, d = random.choice(list("abc"), n), z + 0.3 * x + v
    latent = 0.6 + 0.5 * x + 0.5 * d + 0.05 * d**2 + 0.4 * (g == "b") + 0.5 * v + e
    columns = {"x": x, "z": z, "d": d, "d2": d**2, "g": g, "latent": latent}
    extra = {"w": random.integers(1, 4, n), "town": random.integers(60, size=n)}
    return pd.DataFrame({"y": latent.clip(0), **columns, **extra})


DATA = sample()


def pooled(cells, weights=None, bin_width=2e-4):
    """The deciles and the mean of a table with a row of quantiles for each row of the data."""
    values = np.repeat(np.asarray(cells), 1 if weights is None else weights, axis=0).ravel()
    deciles = np.quantile(values, np.arange(1, 10) / 10, method="averaged_inverted_cdf")
    return pytest.approx([*deciles, values.mean()], abs=bin_width)


def shown(found):
    return list(found.params[[*DECILES, "mean"]])


@pytest.fixture(scope="module")
def fitted():
    return cqreg.cqiv(IV, DATA, first_stage="ols").fit_distribution(**FEW)


@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
@pytest.mark.parametrize("name", ["cqiv", "scfcq", "quantreg"])
def test_scenarios_pool_the_models_own_predictions(name):
    formula = IV.replace("y", "latent") if name == "quantreg" else IV
    options = {"convention": "stata", "first_stage_exog": "x + g"} if name == "cqiv" else {}
    model = getattr(cqreg, name)(formula, DATA, weights="w", first_stage="ols", **options)
    res, dist = model.fit(LEVELS, cov_type="none"), model.fit_distribution(**NONE)
    rank = res.first_stage.control["vrank"]

    def expected(**changes):
        rows = DATA.assign(**changes).drop(columns="d2")
        return pooled(res.predict(rows, vrank=rank).fillna(0), DATA["w"])

    assert shown(dist) == expected()
    assert shown(dist.under(at={"d": 1, "g": "b"})) == expected(d=1, g="b")
    assert shown(dist.under(shift={"d": 0.5}, at={"x": 0})) == expected(d=DATA["d"] + 0.5, x=0)


def test_each_draw_refits_and_pools_under_its_own_weights():
    options = {"cov_type": "pairs_bootstrap", "cluster": "town", "seed": 5}
    dist = cqreg.quantreg("latent ~ x", DATA).fit_distribution(**FEW, **options)
    counts = Resampler(None, (), np.ones(400), DATA["town"].to_numpy(), True, 5).row_weights(3)
    again = DATA.loc[DATA.index.repeat(counts.astype(int))]
    cells = cqreg.quantreg("latent ~ x", again).fit(LEVELS, cov_type="none")
    draw = dist.under(shift={"x": 1}).draws.loc[3, [*DECILES, "mean"]]
    assert list(draw) == pooled(cells.predict(again.assign(x=again["x"] + 1)), bin_width=1e-3)


def test_the_error_of_the_mean_is_the_samples():
    """The regressor explains nine tenths, so planes alone would give a third of it."""
    data = DATA.assign(y=3 * DATA["x"] + DATA["z"])
    dist = cqreg.quantreg("y ~ x", data).fit_distribution(grid=GRID, reps=200, n_jobs=1)
    assert dist.bse["mean"] == pytest.approx(data["y"].sem(), rel=0.15)
    draws, interval = np.sort(dist.draws["q50"]), dist.conf_int(alpha=10 / 201).loc["q50"]
    assert list(interval) == pytest.approx(draws[[4, -5]])
    half = (dist.conf_int(method="uniform")["upper"] - dist.params) / dist.bse
    largest = ((dist.draws - dist.params).abs() / dist.bse)[DECILES].max(axis=1)
    assert list(half[DECILES]) == pytest.approx([largest.quantile(0.95)] * 9)
    assert half["mean"] == pytest.approx(1.96, abs=0.001)


@pytest.mark.parametrize(
    "label", ["Weights, clusters, two limits", "Limits by row, interacted control"]
)
def test_known_truths(label):
    case = designs.CASES[label]
    data, truths = case.draw(np.random.default_rng(1), 20_000), case.truths(200_000)
    dist = cqreg.cqiv(case.formula, data, **case.options).fit_distribution(grid=50, cov_type="none")
    effect = dist.under(at={"d": 1}) - dist.under(at={"d": 0})
    for found, truth in ((dist, truths["Fitted"]), (effect, truths["Policy"])):
        assert (found.params - truth).abs().max() < 0.07
    assert dist.params["at_limit"] == pytest.approx(truths["Fitted"]["at_limit"], abs=0.01)


def test_mirrored_and_rescaled_outcomes():
    plain = cqreg.cqiv("y ~ x + d", DATA).fit_distribution(**NONE).params
    data = DATA.assign(y=1e9 - 1e6 * DATA["y"])
    other = cqreg.cqiv("y ~ x + d", data, right=1e9).fit_distribution(**NONE).params
    assert list((1e9 - other[DECILES[::-1]]) / 1e6) == pytest.approx(list(plain[DECILES]), abs=1e-4)
    assert other["at_limit"] == pytest.approx(plain["at_limit"])


def test_the_samples_rows_keep_their_control_and_their_draws(fitted):
    changed = DATA.assign(d=DATA["d"] + 1).drop(columns=["d2", "z"]).sample(frac=1, random_state=0)
    by_data, by_shift = fitted.under(data=changed), fitted.under(shift={"d": 1})
    np.testing.assert_allclose(by_data.draws, by_shift.draws, atol=1e-9)
    assert not (fitted.under(data=DATA) - fitted).draws.to_numpy().any()


@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
def test_new_rows_with_the_samples_labels_are_new(fitted):
    other = sample(seed=1)
    cells = fitted.model.fit(LEVELS, cov_type="none").predict(other).fillna(0)
    moved, fixed = (fitted.under(data=other, resample=each) for each in (True, False))
    assert moved.params["mean"] == pytest.approx(cells.mean(axis=None), abs=0.003)
    assert "of them the sample's" not in str(moved)
    assert not np.allclose(moved.draws, fixed.draws)
    with pytest.raises(cqreg.DataError, match="no column 'z'"):
        fitted.under(data=other.drop(columns="z"))


def test_marginal_effects_are_differences_of_scenarios():
    dist = cqreg.cqiv("y ~ x + d + g", DATA).fit_distribution(**FEW)
    effects, step = dist.get_margeff(), 0.1 * DATA["x"].std(ddof=0)
    rise = dist.under(shift={"x": step}) - dist.under(shift={"x": -step})
    level = dist.under(at={"g": "b"}) - dist.under(at={"g": "a"})
    for name, expected, width in (("x", rise, 2 * step), ("g[T.b]", level, 1)):
        assert list(effects.params.loc[name]) == pytest.approx(
            list(expected.params[DECILES] / width)
        )
        assert list(effects.bse.loc[name]) == pytest.approx(list(expected.bse[DECILES] / width))
    gini = dist.get_margeff("x", statistic="gini").params["x"]
    assert gini == pytest.approx(rise.params["gini"] / (2 * step))


def test_the_effect_of_a_skewed_variable_in_logarithms():
    """With y = ln x + e and both normal, x's effect on y's quantile is E[1/x | y]."""
    logs, e = np.random.default_rng(0).standard_normal((2, 20_000))
    data = pd.DataFrame({"x": np.exp(logs), "y": logs + e})
    dist = cqreg.quantreg("y ~ np.log(x)", data).fit_distribution(
        [0.25, 0.5, 0.75], cov_type="none"
    )
    truth = np.exp(0.25 - norm.ppf([0.25, 0.5, 0.75]) / np.sqrt(2))
    assert list(dist.get_margeff().params.loc["x"]) == pytest.approx(truth, rel=0.06)


def test_a_scenario_that_leaves_the_data_warns():
    data = DATA.assign(y=(0.3 * DATA["x"] + DATA["z"] - 0.4).clip(0))
    dist = cqreg.cqiv("y ~ x", data).fit_distribution(**NONE)
    assert not dist.under(shift={"x": 0.2}).caveats
    with pytest.warns(cqreg.SpecificationWarning, match="leaves the data"):
        far = dist.under(shift={"x": 8})
    for text in (far - dist, cqreg.compare({"far": far}), pickle.loads(pickle.dumps(far))):
        assert "leaves the data" in " ".join(str(text).split())


def test_quantiles_in_a_heap_warn():
    model = cqreg.quantreg("I(np.round(latent / 2)) ~ g", DATA)
    with pytest.warns(cqreg.SpecificationWarning, match="No bootstrap draw moves .*q40"):
        model.fit_distribution(**FEW)


def test_the_gini_coefficient_needs_a_positive_outcome(fitted):
    assert "gini" in fitted.params
    assert "gini" not in cqreg.quantreg("latent ~ x", DATA).fit_distribution(**NONE).params
    positive = cqreg.quantreg("I(latent + 10) ~ x", DATA).fit_distribution(**NONE)
    assert np.isnan(positive.under(shift={"x": -15}).params["gini"])


def test_ivqr_gives_the_distributions_under_each_treatment():
    case = designs.CASES["Binary treatment, ivqr"]
    data = case.draw(np.random.default_rng(0), 5000)
    model = cqreg.ivqr(case.formula, data)
    dist = model.fit_distribution(grid=GRID, reps=2, n_jobs=1)
    assert shown(dist) == pooled(data[["y"]])
    effect = dist.under(at={"d": 1}) - dist.under(at={"d": 0})
    assert effect.params["mean"] == pytest.approx(1, abs=0.12)  # Three standard deviations.
    cells = model.fit(LEVELS, cov_type="none").predict(data.assign(d=1))
    assert shown(dist.under(at={"d": 1})) == pooled(cells)
    for refused in (
        lambda: dist.under(shift={"k": 1}),
        dist.get_margeff,
        lambda: model.decompose("z"),
    ):
        with pytest.raises(cqreg.CQRegError, match="leaves open who takes"):
            refused()


def test_saved_distributions_go_on(fitted, tmp_path):
    effect = fitted.under(shift={"d": 1}) - fitted
    for each in (effect, fitted):
        each.save(tmp_path / "saved.cqreg")
        for copy in (pickle.loads(pickle.dumps(each)), cqreg.load(tmp_path / "saved.cqreg")):
            assert type(copy) is type(each)
            assert str(copy) == str(each)
    pd.testing.assert_frame_equal((copy.under(shift={"d": 1}) - fitted).tidy(), effect.tidy())


def test_tables_tests_and_plots(fitted):
    effect = fitted.under(shift={"x": 1}) - fitted
    assert effect.process_test("zero").pvalue == 1 / 9 < effect.process_test("positive").pvalue
    assert effect.interquantile(0.1, 0.9).bse["q90-q10"] == pytest.approx(effect.bse["q90-q10"])
    assert list(effect.tidy()["quantile"].dropna()) == pytest.approx(np.arange(1, 10) / 10)
    np.testing.assert_array_equal(effect.summary_frame().iloc[:, -2:], effect.conf_int())
    assert "Fitted beside the sample" in effect.summary().as_latex()
    assert "at_limit" in str(cqreg.compare({"Fitted": fitted, "Effect": effect}))
    line = effect.plot().axes[0].lines[0]
    assert list(line.get_ydata()) == list(effect.params[DECILES])
    assert "Sample" in [text.get_text() for text in fitted.plot().axes[0].get_legend().texts]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda dist: dist.under(at={"nope": 1}), "'nope' is not a variable"),
        (lambda dist: dist.under(at={"d2": 1}), "computed from 'd'"),
        (lambda dist: dist.under(at={"g": "q"}), "level 'q'"),
        (lambda dist: dist.under(shift={"g": 1}), "is a factor"),
        (lambda dist: dist.under(shift={"x": DATA["x"]}), "one number"),
        (lambda dist: dist.under(at={"x": 1}, shift={"x": 1}), "Keep one"),
        (lambda dist: dist.under(DATA), "data="),
        (lambda dist: dist.under(at={"x": 1}).under(at={"d": 1}), "together"),
        (lambda dist: dist - dist.model.fit_distribution(**FEW, seed=1), "share their bootstrap"),
        (lambda dist: dist.model.fit_distribution(cov_type="analytic"), "weighted_bootstrap"),
        (lambda dist: dist.model.fit_distribution(cluster=["town", "g"]), "one-way"),
        (lambda dist: dist.model.fit_distribution(grid=0), "grid must be"),
        (lambda _: cqreg.quantreg("latent ~ x | town", DATA).fit_distribution(), "cannot absorb"),
        (lambda _: cqreg.tobit("y ~ x", DATA).decompose("g"), "cqiv or quantreg"),
    ],
)
def test_refusals(fitted, call, message):
    with pytest.raises(cqreg.CQRegError, match=message):
        call(fitted)


@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
def test_a_group_at_the_upper_of_two_limits_leaves_the_others_identified():
    """At this level most rows with k = 1 are at 4, and the others are far from both limits."""
    case = designs.CASES["Weights, clusters, two limits"]
    model = cqreg.cqiv(case.formula, case.draw(np.random.default_rng(11), 800), **case.options)
    res = model.fit(0.93, reps=20, n_jobs=1)
    assert res.params["Intercept"] == pytest.approx(1.6 + norm.ppf(0.93), abs=0.2)
    assert res.draws["Intercept"].notna().all()
