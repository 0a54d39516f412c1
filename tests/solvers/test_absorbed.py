"""The solvers for absorbed effects against dense dummies, HiGHS and brute force."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from cqreg._solvers.absorbed import narrowing, quantile
from cqreg._solvers.absorbed.binary import binary_index
from cqreg._solvers.absorbed.elimination import Within
from cqreg._solvers.absorbed.factors import Factors, Runs, best_effects
from cqreg._solvers.absorbed.quantile import AbsorbedProblem
from tests.slow import check_loss, highs
from tests.solvers.quantile.test_problem import CASES, QUANTILES, awkward_data, problem

LAYOUTS = st.sampled_from(["one", "uneven", "crossed", "disconnected", "nested", "three"])


def draw_factors(seed, n, layout):
    rng = np.random.default_rng(seed + 1)
    groups = rng.integers(0, n // 6 + 2, n)
    codes = {
        "one": lambda: [rng.permutation(n) // 4],
        "uneven": lambda: [rng.geometric(0.1, n)],
        "crossed": lambda: [groups, rng.integers(0, 5, n)],
        "disconnected": lambda: [groups, 3 * (groups % 3) + rng.integers(0, 3, n)],
        "nested": lambda: [groups, groups // 3],
        "three": lambda: [groups, (year := rng.integers(0, 3, n)) + 3 * (groups % 2), year],
    }[layout]()
    if layout == "three" and seed % 2:
        codes[2] = rng.integers(0, 4, n)
    factors = Factors.of([np.unique(line, return_inverse=True)[1] for line in codes])
    dummies = np.eye(factors.n_levels)[factors.codes].sum(axis=0)
    return factors, dummies


def absorbed(factors, x, y, weights, q):
    (fit,) = AbsorbedProblem(factors, np.ascontiguousarray(x.T), y, weights).solve([q])
    return fit


@settings(max_examples=120)
@given(q=QUANTILES, layout=LAYOUTS, **{**CASES, "n": st.sampled_from([8, 15, 40, 150])})
def test_the_loss_is_that_of_highs_and_of_dense_dummies(q, layout, **case):
    x, y, weights = awkward_data(**case)
    factors, dummies = draw_factors(case["seed"], case["n"], layout)
    y = y + dummies @ (np.arange(factors.n_levels) % 3) * (case["seed"] % 3)
    fit, whole = absorbed(factors, x, y, weights, q), np.c_[x, dummies]
    assert fit.certified
    loss = check_loss(y - whole @ np.r_[fit.plane.coefficients, fit.effects], q, weights)
    dense = problem(whole, y, weights)
    others = (
        dense.solve(q, weights).coefficients @ dense.regressors,
        whole @ highs(whole, y, q, weights),
    )
    for other in others:
        assert loss == pytest.approx(check_loss(y - other, q, weights), rel=1e-9, abs=1e-9)


@settings(max_examples=40)
@given(layout=LAYOUTS, **{**CASES, "n": st.sampled_from([15, 40, 150])})
def test_least_squares_and_the_rank_are_those_of_dense_dummies(layout, **case):
    x, y, weights = awkward_data(**case)
    factors, dummies = draw_factors(case["seed"], case["n"], layout)
    within = Within.of(factors, np.ascontiguousarray(x.T), weights)
    whole = np.c_[x, dummies] * np.sqrt(weights)[:, None]
    solution, _, rank, _ = np.linalg.lstsq(whole, y * np.sqrt(weights), rcond=1e-10)
    residuals = within.least_squares(within.panel.gather(y))[1]
    expected = within.panel.gather(y - np.c_[x, dummies] @ solution)
    np.testing.assert_allclose(residuals, expected, atol=1e-8 * (1 + np.abs(y).max()))
    assert within.panel.n_effects + len(within.rows) == rank


def smooth_case(n=400):
    x, y, weights = awkward_data(3, n, 4, "normal", "continuous", "exponential")
    return *draw_factors(3, n, "crossed"), x[:, 1:], y, weights


@pytest.mark.parametrize("outlier", [0, 1e9])
def test_unique_slopes_are_the_vertex_whatever_the_units(outlier):
    factors, dummies, x, y, weights = smooth_case()
    y[0] += 50
    expected = highs(np.c_[x, dummies], y, 0.3, weights)[:3]
    y[0] += outlier
    units = np.array([1e-6, 1, 1e6])
    fit = absorbed(factors, (x + 1000) * units, y, weights, 0.3)
    assert fit.certified
    np.testing.assert_allclose(
        fit.plane.coefficients * units, expected, atol=1e-9 + 1e-15 * outlier
    )


@pytest.mark.parametrize("layout", ["one", "crossed", "three"])
@pytest.mark.parametrize("doubt", [10.0, 0.01])
def test_a_band_of_rows_gives_the_fit_of_all_even_if_it_is_too_narrow(monkeypatch, layout, doubt):
    x, y, weights = awkward_data(1, 1500, 4, "normal", "cauchy", "exponential")
    factors = draw_factors(1, 1500, layout)[0]
    expected, tried = absorbed(factors, x, y, weights, 0.2), []
    monkeypatch.setattr(narrowing, "pays", lambda panel: tried.append(panel) or True)
    monkeypatch.setattr(narrowing, "_DOUBT", doubt)
    monkeypatch.setattr(narrowing, "_WIDEST_SHARE", 1)
    fit = absorbed(factors, x, y, weights, 0.2)
    assert tried
    assert fit.certified
    np.testing.assert_allclose(fit.plane.coefficients, expected.plane.coefficients, atol=1e-10)


def test_a_fit_that_stops_short_is_not_certified(monkeypatch):
    factors, _, x, y, weights = smooth_case()
    monkeypatch.setattr(quantile, "_MOST_STEPS", 4)
    assert not absorbed(factors, x, y, weights, 0.3).certified


def test_an_effect_that_is_an_interval_is_its_midpoint():
    y = np.array([0.0, 1, 3, 50, 7, 8, 20])
    factors = Factors.of([np.array([0, 0, 0, 0, 1, 1, 1])])
    fit = absorbed(factors, np.empty((7, 0)), y, np.ones(7), 0.5)
    np.testing.assert_allclose(fit.effects, [2, 8])


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), q=QUANTILES, upper=st.sampled_from([1.0, np.inf]))
def test_each_level_gets_the_lowest_of_its_best_effects(seed, q, upper):
    rng = np.random.default_rng(seed)
    codes = np.sort(rng.geometric(0.3, 120))
    lower = rng.choice([-np.inf, -0.5, 0], 120)
    fit, weights = rng.normal(size=120), rng.integers(1, 3, 120).astype(float)
    y, runs = np.clip(fit + rng.normal(size=120), lower, upper), Runs.of(codes)
    found = best_effects(runs, np.array([lower - fit, y - fit, upper - fit]), weights, q, 1e-12)
    for level, effect in zip(runs.levels, found, strict=True):
        own = codes == level
        candidates = np.sort((y - fit)[own])
        losses = np.array(
            [check_loss(y - np.clip(fit + c, lower, upper), q, weights * own) for c in candidates]
        )
        assert effect == candidates[np.argmax(losses < losses.min() + 1e-11)]


def test_the_probit_is_that_of_dense_dummies_where_a_level_has_both_outcomes():
    factors, dummies, x, y, _ = smooth_case()
    event = y + np.random.default_rng(0).normal(size=len(y)) > np.median(y)
    index = binary_index(factors, np.ascontiguousarray(x.T), event, np.ones(len(y)), "probit")
    shares = (event @ dummies / dummies.sum(axis=0))[factors.codes[0]]
    mixed = (shares > 0) & (shares < 1)
    assert 0 < mixed.sum() < len(y)
    np.testing.assert_array_equal(ndtr(index[~mixed]), event[~mixed])
    whole = np.c_[x, dummies[:, dummies[mixed].any(axis=0)]][mixed, :-1]
    expected = sm.Probit(event[mixed], whole).fit(disp=0).predict()
    np.testing.assert_allclose(ndtr(index[mixed]), expected, atol=1e-6)
