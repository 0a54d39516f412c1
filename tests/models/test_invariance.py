"""What must not matter: row order, units, the side of censoring, and how weights are written."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg
from tests.awkward.cases import ALL

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")

IV, SELECTED = "y ~ w | x ~ z", {"formula": "y ~ w + x", "selection": "d ~ x + w + z"}
FIRST_STAGES = ["distribution", "ols", "location-scale", "local-linear"]
CENSORED = {
    **{
        f"cqiv, {name}": (partial(cqreg.cqiv, IV, first_stage=name), {"q": 0.6})
        for name in FIRST_STAGES
    },
    "cqr": (partial(cqreg.cqiv, "y ~ w + x"), {"q": 0.6}),
    "powell": (partial(cqreg.cqiv, IV), {"q": 0.6, "method": "powell"}),
    "scfcq": (partial(cqreg.scfcq, IV), {"q": 0.6}),
    "blundell_powell": (partial(cqreg.blundell_powell, IV), {"q": 0.6}),
    "guided blundell_powell": (partial(cqreg.blundell_powell, IV, guide=True), {"q": 0.6}),
    "ivqr": (
        lambda data, **more: cqreg.ivqr(IV, data, **{} if "right" in more else {"left": 0}, **more),
        {"q": 0.6},
    ),
    "cqiv": (partial(cqreg.cqiv, IV), {"q": 0.6}),
    "tobit": (partial(cqreg.tobit, "y ~ w + x"), {}),
    "tobit, mle": (partial(cqreg.tobit, IV), {}),
    "tobit, two-step": (partial(cqreg.tobit, IV), {"method": "two-step"}),
}
SELECTION = {
    "chen_khan": (lambda data, **more: cqreg.chen_khan(data=data, **SELECTED, **more), {}),
    "ahn_powell": (lambda data, **more: cqreg.ahn_powell(data=data, **SELECTED, **more), {}),
    "heckman": (lambda data, **more: cqreg.heckman(data=data, **SELECTED, **more), {}),
    "qregsel": (lambda data, **more: cqreg.qregsel(data=data, **SELECTED, **more), {"q": 0.6}),
    "heckman, mle": (
        lambda data, **more: cqreg.heckman(data=data, **SELECTED, **more),
        {"method": "mle"},
    ),
}
MODELS = {
    **CENSORED,
    **SELECTION,
    "mmqreg": (partial(cqreg.mmqreg, "y ~ w + x"), {"q": 0.6}),
    "rifreg": (partial(cqreg.rifreg, "y ~ w + x", left=0), {"q": 0.8}),
    "quantreg": (partial(cqreg.quantreg, IV), {"q": 0.6}),
}
SEEDS = st.integers(0, 10**6)


def test_every_model_is_here():
    assert {case.name for case in ALL} <= MODELS.keys()


def sample(name, seed):
    return cqreg.datasets.simulate(
        "chen-khan" if name in SELECTION else "blundell-powell", 400, seed
    )


def slopes(name, data, mirrored=False, **options):
    """The coefficients of w and x, and their analytic errors where there are any."""
    model, fitting = MODELS[name]
    if mirrored and "q" in fitting:
        fitting = {**fitting, "q": 1 - fitting["q"]}
    cov_type = "none" if "local-linear" in name else "analytic"
    fit = model(data, **options).fit(cov_type=cov_type, **fitting)
    errors = np.zeros(2) if cov_type == "none" else fit.bse[["w", "x"]].to_numpy()
    return fit.params[["w", "x"]].to_numpy(), errors


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(seed=SEEDS)
def test_row_order(name, seed):
    data = sample(name, seed)
    assert_allclose(slopes(name, data.sample(frac=1, random_state=seed)), slopes(name, data), 1e-6)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(seed=SEEDS, powers=st.tuples(*[st.integers(-6, 6)] * 4))
def test_units(name, seed, powers):
    data, (y, w, x, z) = sample(name, seed), 3.7 * 10.0 ** np.array(powers)
    scaled = data.assign(y=data.y * y, w=data.w * w, x=(data.x + 30) * x, z=(data.z - 9) * z)
    assert_allclose(slopes(name, scaled), np.multiply(slopes(name, data), [y / w, y / x]), 1e-6)


@pytest.mark.parametrize("name", CENSORED)
@settings(max_examples=3)
@given(seed=SEEDS)
def test_right_censoring_mirrors_left(name, seed):
    data = sample(name, seed)
    params, errors = slopes(name, data.assign(y=5 - data.y), mirrored=True, right=5)
    assert_allclose((-params, errors), slopes(name, data), 1e-6)


# The pairwise estimators' windows and bandwidths go by the number of rows.
@pytest.mark.parametrize("name", [n for n in MODELS if not n.endswith(("_powell", "_khan"))])
@settings(max_examples=3)
@given(seed=SEEDS)
def test_integer_weights_are_repeated_rows(name, seed):
    data = sample(name, seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(data))
    repeated = data.loc[data.index.repeat(counts)].reset_index(drop=True)
    assert_allclose(slopes(name, data, weights=counts)[0], slopes(name, repeated)[0], 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_only_the_ratios_of_weights_matter(name):
    data = sample(name, 0)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    assert_allclose(
        slopes(name, data, weights=weights), slopes(name, data, weights=1e5 * weights), 1e-6
    )
