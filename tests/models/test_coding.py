"""How the data is coded must not matter: the base level, the units and the order of the rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg

LEVELS = ["a", "b", "c"]
PLAIN, IV, SELECTION = "y ~ x + g + k", "y ~ x + g | d ~ z", {"selection": "s ~ x + g + z"}
Q = {"q": 0.5}
MODELS = {
    "quantreg": (cqreg.quantreg, PLAIN, {}, Q),
    "quantreg, factors": (cqreg.quantreg, "y ~ g + k", {}, Q),
    "quantreg, trimmed": (cqreg.quantreg, IV, {"trim": 0.05}, Q),
    "cqr": (cqreg.cqiv, "y ~ x * g + k", {}, Q),
    "cqr, factors": (cqreg.cqiv, "y ~ g + k", {}, Q),
    "powell": (cqreg.cqiv, PLAIN, {}, {**Q, "method": "powell"}),
    **{
        f"cqiv, {name}": (cqreg.cqiv, IV, {"first_stage": name}, Q)
        for name in ("quantile", "distribution", "ols", "location-scale")
    },
    "cqiv, local-linear": (cqreg.cqiv, IV, {"first_stage": "local-linear"}, Q),
    "scfcq": (cqreg.scfcq, IV, {}, Q),
    "blundell_powell": (cqreg.blundell_powell, IV, {}, Q),
    "tobit": (cqreg.tobit, "y ~ x * g + k", {}, {}),
    "tobit, iv": (cqreg.tobit, IV, {}, {}),
    "tobit, two-step": (cqreg.tobit, IV, {}, {"method": "two-step"}),
    "heckman": (cqreg.heckman, "wage ~ x + g", SELECTION, {}),
    "heckman, mle": (cqreg.heckman, "wage ~ x + g", SELECTION, {"method": "mle"}),
    "ahn_powell": (cqreg.ahn_powell, "wage ~ x + g", SELECTION, {}),
    "chen_khan": (cqreg.chen_khan, "wage ~ x + g", SELECTION, {}),
}


def sample(seed, drop, n=300):
    """Level a lies `drop` below the others."""
    random = np.random.default_rng(seed)
    x, z, v, e = random.standard_normal((4, n))
    g, k, d = random.choice(LEVELS, n), random.integers(2, size=n), z + v
    latent = 1 + (x + d + k + v) / 2 + (g == "c") - drop * (g == "a") + e
    s = 0.8 + z + x / 3 + v > 0
    wage = np.where(s, latent - z / 2 + x**2 * e / 2, np.nan)
    columns = {"y": np.maximum(latent, 0), "wage": wage, "s": 1 * s, "x": x, "z": z, "d": d, "k": k}
    return pd.DataFrame({**columns, "g": pd.Categorical(g, LEVELS)})


def findings(name, data, y=1.0, x=1.0):
    """Contrasts, effects and predictions, with their errors, taken back from units `y` and `x`."""
    model, formula, options, fitting = MODELS[name]
    cov_type = "none" if "local-linear" in name else "analytic"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqreg.CQRegWarning)
        res = model(formula, data, **options).fit(cov_type=cov_type, n_jobs=1, **fitting)
        found = {}
        if "x" in formula:
            found["effect"] = res.get_margeff(variables="x").params * x
            # A corner effect's analytic error averages over kinks along axes that the coding turns.
            found["effect's error"] = res.get_margeff("latent", variables="x").bse * abs(x)
        if "*" not in formula and cov_type != "none":
            dummies = np.array([res.params.index == f"g[T.{level}]" for level in LEVELS], float)
            gaps = res.t_test(dummies - np.roll(dummies, 1, axis=0))
            found["contrasts"], found["contrasts' errors"] = gaps.effect, gaps.sd
        if model not in (cqreg.ahn_powell, cqreg.blundell_powell):
            predicted = res.get_prediction().summary_frame().sort_index()
            found["predictions"] = predicted["predicted"]
            found["predictions' bounds"] = predicted[["ci_lower", "ci_upper"]]
    return {key: np.asarray(values) / y for key, values in found.items()}


def recoded(data, seed, order, y, x):
    data = data.sample(frac=1, random_state=seed)
    return data.assign(
        g=data["g"].cat.reorder_categories(order),
        k=1 - data["k"],
        y=data["y"] * y,
        wage=data["wage"] * y,
        x=(data["x"] + 7) * x,
        d=data["d"] / 30 + 2,
        z=5 - 100 * data["z"],
    )


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=2)
@given(
    seed=st.integers(0, 10**6),
    drop=st.sampled_from([1.5, 0.0, 3.0]),
    order=st.sampled_from([["b", "c", "a"], ["c", "a", "b"], ["c", "b", "a"]]),
    y=st.sampled_from([370.0, 1e-4]),
    x=st.sampled_from([-0.02, 1e5]),
)
def test_recoding_changes_nothing(name, seed, drop, order, y, x):
    data = sample(seed, drop)
    ours, theirs = findings(name, data), findings(name, recoded(data, seed, order, y, x), y, x)
    for key, values in ours.items():
        assert_allclose(theirs[key], values, 1e-5, 1e-6, err_msg=key)


@pytest.mark.parametrize("name", ["quantreg, factors", "cqr, factors", "powell"])
def test_tied_optima_are_settled_whatever_the_base(name):
    """With dummies, many planes are often equally good."""
    for seed in (1, 7) if name == "powell" else range(5, 20):
        data = sample(seed, [0, 1.5, 3][seed % 3])
        other = recoded(data, seed, ["c", "a", "b"], 1, 1)
        assert_allclose(*(findings(name, each)["contrasts"] for each in (data, other)), 1e-6)
