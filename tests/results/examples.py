"""One simulated sample, and fits of every model on it. Each is made once."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import cqreg

Q = [0.4, 0.6, 0.8]
SELECTION = "s ~ x + k + z"
BOOTSTRAP = {"reps": 40, "n_jobs": 1}
ANALYTIC = {"cov_type": "analytic"}


def sample(n=400):
    random = np.random.default_rng(0)
    z, z2, x, v, v2, e = random.standard_normal((6, n))
    g, k = random.choice(["a", "b", "c"], n), random.integers(2, size=n)
    d, c = z + x / 2 + v, random.uniform(-1, 0.5, n)
    latent = 0.5 + d + x / 2 + d**2 / 10 + (g == "b") / 2 + 0.4 * k + v / 2 + e
    s = x / 2 + z + e / 2 + v2 > -0.3
    columns = {
        "latent": latent,
        "y": np.maximum(latent, 0),
        "y_right": np.minimum(latent, 2),
        "y_both": np.clip(latent, 0, 3),
        "y_row": np.maximum(latent, c),
        "y_high": np.maximum(latent, 1.5),
        "wage": np.where(s, 1 + x + k + (0.5 + x**2 / 2) * e, np.nan),
        "tenure": np.where(s, random.standard_normal(n), np.nan),
        "s": s.astype(int),
        "d2": z2 + 0.3 * z + v2,
        "dsq": d**2,
        "w": random.uniform(0.5, 2, n),
        "village": random.integers(40, size=n),
    }
    index = pd.Index([f"r{row}" for row in range(n)], name="household")
    return pd.DataFrame(dict(columns, d=d, x=x, z=z, z2=z2, g=g, k=k, c=c), index)


DATA = sample()
EXOG = np.column_stack([np.ones(len(DATA)), DATA["x"], DATA["k"]])

_RECIPES = {
    "cqiv": lambda: cqreg.cqiv("y ~ x + g + k + dsq | d ~ z", DATA).fit(Q, **BOOTSTRAP),
    "cqiv one": lambda: cqreg.cqiv("y ~ x + g | d ~ z", DATA).fit(0.6, **BOOTSTRAP),
    "cqiv weighted": lambda: cqreg.cqiv(
        "y ~ center(x) * g | d ~ z", DATA, weights="w", control="vhat + vhat:x"
    ).fit(Q[::-1], cluster="village", **ANALYTIC),
    "cqiv no errors": lambda: cqreg.cqiv(
        "y ~ x | d ~ z", DATA, first_stage="distribution", control="vhat"
    ).fit(Q, cov_type="none"),
    "cqiv two limits": lambda: cqreg.cqiv(
        "y_both ~ x | d + d2 ~ z + z2", DATA, left=0, right=3, first_stage="ols"
    ).fit(Q, cov_type="pairs_bootstrap", **BOOTSTRAP),
    "cqiv right": lambda: cqreg.cqiv("y_right ~ x | d ~ z", DATA, right=2).fit(Q, **ANALYTIC),
    "cqiv row limits": lambda: cqreg.cqiv("y_row ~ x + g | d ~ z", DATA, left="c").fit(
        Q, **ANALYTIC
    ),
    "cqiv unidentified": lambda: cqreg.cqiv("y_high ~ k + x", DATA, left=1.5).fit(
        [0.02, 0.7, 0.9], **BOOTSTRAP
    ),
    "cqiv arrays": lambda: cqreg.CQIV(
        DATA["y"].to_numpy(), EXOG, DATA["d"].to_numpy(), DATA["z"].to_numpy()
    ).fit(Q, **ANALYTIC),
    "quantreg": lambda: cqreg.quantreg("latent ~ bs(x, df=4) + g", DATA).fit(Q, **ANALYTIC),
    "quantreg grid": lambda: cqreg.quantreg("latent ~ x + k + d", DATA).fit(
        np.arange(0.1, 0.91, 0.05), **ANALYTIC
    ),
    "ivqr": lambda: cqreg.ivqr("latent ~ x + g + k | d ~ z + z2", DATA).fit(Q),
    "ivqr censored": lambda: cqreg.ivqr("y_right ~ x + d:k + k | d ~ z + z:k", DATA, right=2).fit(
        [0.2, 0.3, 0.4], cov_type="weighted_bootstrap", **BOOTSTRAP
    ),
    "scfcq": lambda: cqreg.scfcq("y ~ x + g | d ~ z", DATA).fit(Q, **ANALYTIC),
    "tobit": lambda: cqreg.tobit("y_both ~ x + g + k", DATA, left=0, right=3).fit(),
    "tobit iv": lambda: cqreg.tobit("y_row ~ x + g + dsq | d ~ z + z2", DATA, left="c").fit(
        cov_type="robust"
    ),
    "tobit two-step": lambda: cqreg.tobit("y_right ~ x | d + d2 ~ z + z2", DATA, right=2).fit(
        method="two-step", cov_type="weighted_bootstrap", **BOOTSTRAP
    ),
    "heckman": lambda: cqreg.heckman("wage ~ x + g + tenure", DATA, selection=SELECTION).fit(),
    "heckman mle": lambda: cqreg.heckman(
        "wage ~ x + g + k", DATA, selection=SELECTION, weights="w"
    ).fit(method="mle", cov_type="robust"),
    "chen_khan": lambda: cqreg.chen_khan("wage ~ x + C(k)", DATA, selection=SELECTION).fit(),
    "ahn_powell": lambda: cqreg.ahn_powell("wage ~ x + k", DATA, selection=SELECTION).fit(
        cluster="village"
    ),
    "blundell_powell": lambda: cqreg.blundell_powell("y ~ x | d ~ z", DATA).fit(Q),
}
ALL = list(_RECIPES)
SLOPES_ONLY = ["ahn_powell", "blundell_powell"]
PREDICTING = [name for name in ALL if name not in (*SLOPES_ONLY, "cqiv arrays")]
WITH_ERRORS = [name for name in ALL if name != "cqiv no errors"]


@cache
def fitted(name):
    """Whatever a fit has to say about so small a sample is left to the tests of the models."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqreg.CQRegWarning)
        return _RECIPES[name]()


def last(results):
    """The results at the last quantile, if there are several."""
    return results[results.q[-1]] if results.params.ndim == 2 else results
