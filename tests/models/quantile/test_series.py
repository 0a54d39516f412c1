"""scfcq's control="cv"."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import cqreg

IV = "y ~ x | d ~ z"


def sample(control, n=1500, seed=0):
    x, z, v, e = np.random.default_rng(seed).standard_normal((4, n))
    d = z + v
    return pd.DataFrame(
        {"y": (1.5 + d + x + control(ndtr(v)) + 0.5 * e).clip(0), "d": d, "x": x, "z": z}
    )


def order(model):
    return sum("vrank" in name for name in model.exog_names)


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_the_order_is_most_often_one_more_than_the_true_one(degree):
    control = np.polynomial.Legendre.basis(degree, [0, 1])
    models = (cqreg.scfcq(IV, sample(control, seed=seed), control="cv") for seed in range(7))
    orders = [order(model) for model in models]
    assert min(orders) == np.bincount(orders).argmax() == degree + 1


def test_the_choice_ignores_order_and_side_and_is_saved():
    data = sample(lambda rank: 8 * (rank - 0.5) ** 2, 600)
    model = cqreg.scfcq(IV, data, control="cv")
    mirrored = cqreg.scfcq(IV, data[::-1].assign(y=-data["y"]), right=0, control="cv")
    results = model.fit(0.6, reps=5)
    assert_allclose(results.params, -mirrored.fit(0.4, cov_type="none").params, atol=1e-6)
    assert f"order {order(model)}, one more than" in results.summary().as_text()
    written = cqreg.scfcq(IV, data, control=" + ".join(model.exog_names[3:]))
    assert_allclose(results.draws, written.fit(0.6, reps=5).draws)
    again = pickle.loads(pickle.dumps(results)).model
    assert_allclose(again.fit(0.6, cov_type="none").params, results.params)


def test_other_models_say_that_it_is_scfcqs():
    with pytest.raises(cqreg.CQRegError, match="scfcq's series"):
        cqreg.cqiv(IV, sample(lambda rank: rank), control="cv")
