"""Warnings on bootstrap draws that are far from normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cqreg
from cqreg import SpecificationWarning
from cqreg._fit.support import Shape


def test_measures_of_known_distributions():
    random = np.random.default_rng(0)
    normal, uniform = random.standard_normal(20_000), random.random(20_000)
    draws = np.array([5 + 2 * normal, uniform, 1.0 * (uniform < 0.3), 0 * normal]).T
    draws[::3, 0] = np.nan
    shape = Shape.of(draws, np.array([2, 0.5, 0.3, 0]))
    assert_allclose(shape.offset, [1.5, 0, 0, np.nan], atol=0.03)
    assert_allclose(shape.wildness[:2], [1, 12**-0.5 / (0.8 / 2.563)], atol=0.03)
    assert_allclose(shape.split, [2 / np.pi, 0.75, 1, np.nan], atol=0.01)
    assert np.isnan(Shape.of(draws[:40], np.zeros(4)).split).all()


def test_a_median_in_a_gap_gives_two_groups():
    random = np.random.default_rng(0)
    y = random.standard_normal(400) + 20 * (np.arange(400) % 4 == 0)
    model = cqreg.quantreg("y ~ g", {"y": y, "g": 1 - np.arange(400) % 2})
    with pytest.warns(SpecificationWarning, match="draws of 'g' at q = 0.5 fall in two groups"):
        res = model.fit([0.25, 0.5], reps=100)
    assert [caveat.q for caveat in res.get_margeff().caveats] == [0.5]


def test_a_few_draws_that_make_the_standard_error():
    """46% of the outcomes are huge, and a few replications give them half the weight."""
    y = np.random.default_rng(0).standard_normal(400) + 1e4 * (np.arange(400) < 184)
    with pytest.warns(SpecificationWarning, match="'Intercept' at q = 0.5 have wild values"):
        cqreg.quantreg("y ~ 1", {"y": y}).fit()


def test_the_manual_s_example_and_the_paper_s_design_are_quiet():
    budget = cqreg.datasets.load_budget()
    model = cqreg.cqiv("alcohol ~ logexp2 + nkids | logexp ~ logincome", budget)
    assert not model.fit([0.25, 0.5, 0.75]).caveats
    data = cqreg.datasets.simulate("tobit", seed=0)
    assert not cqreg.cqiv(data.attrs["formula"], data, left=data.attrs["left"]).fit().caveats
