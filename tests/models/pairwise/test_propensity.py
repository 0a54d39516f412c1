"""The choice of propensity, and the pairwise selection models on designs shaped like surveys."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cqreg
from benchmarks.replicate.propensity import PROPENSITIES, SCALES

WAGE = PROPENSITIES["wage (6)"]


def fitted(design, n=None, estimator=cqreg.ahn_powell, **options):
    return estimator(
        design.formula, design.sample(0, n), selection=design.selection, **options
    ).fit()


def propensity_of(fit):
    return re.search(r"Propensity:? +(.*)", fit.summary().as_text())[1].strip()


@pytest.mark.parametrize(
    ("name", "n"), [("ahn_powell", 500), ("ahn_powell", 4000), ("chen_khan", 1000)]
)
def test_the_kernel_stays_where_it_is_sound(name, n):
    data = cqreg.datasets.simulate(name.replace("_", "-"), n, seed=0)
    auto, kernel = (
        getattr(cqreg, name)("y ~ x + w", data, selection="d ~ x + w + z", **options).fit()
        for options in ({}, {"propensity": "kernel"})
    )
    assert propensity_of(auto) == "kernel"
    assert_array_equal(auto.cov_params(), kernel.cov_params())
    assert_array_equal(auto.params, kernel.params)


@pytest.mark.parametrize(
    ("design", "named"),
    [
        ("wage (6)", "probit (6 selection variables)"),
        ("3 of wage's, discrete", "probit (discrete selection variables)"),
        ("3 normal, weak exclusion", "probit (the excluded variables move selection little)"),
        ("4 normal, product left out", "probit with 1 added term (4 selection variables)"),
    ],
)
def test_elsewhere_a_probit_finds_the_slopes(design, named):
    fit = fitted(PROPENSITIES[design], 20_000)
    assert propensity_of(fit) == named
    errors = fit.params - PROPENSITIES[design].coefficients()[fit.params.index]
    assert (errors.abs() < 3 * fit.bse).all()


def test_the_added_term_is_the_one_left_out():
    design = PROPENSITIES["4 normal, product left out"]
    right = cqreg.ahn_powell(
        design.formula,
        design.sample(0),
        selection=f"{design.selection} + x:z1",
        propensity="probit",
    )
    assert_allclose(fitted(design).params, right.fit().params, rtol=1e-6)


def test_the_kernel_stays_where_no_probit_fits():
    data = PROPENSITIES["2 normal"].sample(0, 3000).round({"x": 1, "z1": 1})
    chance = 0.5 + 0.45 * np.sin(4 * data["z1"])
    data["s"] = 1 * (np.random.default_rng(0).random(3000) < chance)
    data["y"] = data["x"] + np.random.default_rng(1).normal(size=3000)
    assert propensity_of(cqreg.ahn_powell("y ~ x", data, selection="s ~ x + z1").fit()) == "kernel"


def test_tuning_the_kernel_asks_for_it_but_the_bandwidth_plot_does_not():
    assert propensity_of(fitted(WAGE, propensity_bandwidth=3)) == "kernel"
    fit = fitted(WAGE)
    narrow, own = fit.model._bandwidth_path(np.array([0.5, 1.0]), fit._record)
    assert_allclose(own.values[0], fit.params)
    assert_allclose(narrow.values[0], fitted(WAGE, pair_bandwidth=1).params)


def test_a_varying_scale_sends_ahn_powell_to_chen_khan_which_finds_the_slopes():
    design = SCALES["strongly curved"]
    with pytest.warns(cqreg.SpecificationWarning, match="heteroskedastic.*Use chen_khan"):
        biased = fitted(design, 20_000)
    fit, truth = fitted(design, 20_000, cqreg.chen_khan), design.coefficients()
    assert abs(biased.params["educ"] - truth["educ"]) > 2 * biased.bse["educ"]
    assert ((fit.params - truth).abs() < 3 * fit.bse).all()


def test_chen_khan_warns_where_noise_passes_for_curvature():
    with pytest.warns(cqreg.SpecificationWarning, match="too slight for the noise"):
        fitted(SCALES["slightly curved (spread)"], 4000, cqreg.chen_khan)


def test_the_kernels_bandwidth_keeps_its_column_without_a_kernel():
    series, kernel = fitted(WAGE).diagnostics, fitted(WAGE, propensity="kernel").diagnostics
    assert list(series.columns) == list(kernel.columns)
    assert np.isnan(series["propensity_bandwidth"].item())
    assert kernel["propensity_bandwidth"].item() > 0
