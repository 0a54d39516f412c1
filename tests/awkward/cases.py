"""Every exported model on a small sample with common column names, so that one test serves all."""

import inspect
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest

from cqreg._models.shared.base import models

N = 400


@cache
def _sample(selected):
    random = np.random.default_rng(0)
    z, z2, v, v2, e = random.standard_normal((5, N))
    x, w = random.uniform(-2, 2, N), random.integers(2, size=N)
    d = 5 + (z + x / 2 + v) / 2
    data = pd.DataFrame({"x": x, "w": w, "z": z, "z2": z2, "d": d, "d2": z2 + z / 2 + v2})
    data["g"] = random.choice(["a", "b", "c"], N).astype(object)
    data["count"] = random.integers(1, 4, N)
    data["firm"] = random.integers(40, size=N)
    data["s"] = (0.7 + x / 4 + z + v > 0).astype(int)
    if selected:
        data["latent"] = 1 + x + w + (0.5 + x**2) * (0.8 * v + 0.6 * e)
        return data.assign(y=data["latent"].where(data["s"] == 1))
    data["latent"] = d - 4 + x / 2 + w + (v + e) / 2
    return data.assign(y=data["latent"].clip(lower=0))


@dataclass(frozen=True)
class Case:
    """`y ~ x + w | d ~ z`, or `y ~ x + w + d` where the model takes no instruments.

    A selection model has `y ~ x + w` with `s ~ x + w + z`.
    """

    name: str
    cls: type

    traits = property(lambda self: self.cls._traits)
    selects = property(lambda self: self.traits.selection)
    censors = property(lambda self: self.traits.censoring and not self.selects)
    has_q = property(lambda self: self.traits.quantiles)
    instrumented = property(lambda self: self.traits.instruments and not self.selects)

    @property
    def data(self):
        return _sample(self.selects).copy()

    @property
    def at_zero(self):
        """The argument that censors at zero, in a model that does not by default."""
        left = inspect.signature(self.cls.from_formula).parameters.get("left")
        return {"left": 0} if self.censors and left and left.default is None else {}

    def from_formula(self, formula, data, **options):
        return self.cls.from_formula(formula, data, **self.at_zero, **options)

    def from_arrays(self, *arrays, **options):
        return self.cls(*arrays, **self.at_zero, **options)

    def formulas(self, exog="x + w", y="y", d="d", z="z", s="s"):
        """The formula, and any other argument that the model requires."""
        if self.selects:
            return f"{y} ~ {exog}", {"selection": f"{s} ~ {exog} + {z}"}
        return f"{y} ~ {exog} " + (f"| {d} ~ {z}" if self.instrumented else f"+ {d}"), {}

    def model(self, data=None, exog="x + w", *, y="y", d="d", z="z", s="s", **options):
        data = self.data if data is None else data
        formula, required = self.formulas(exog, y, d, z, s)
        if np.all(options.get("right", np.inf) == np.inf):
            required |= self.at_zero
        return self.cls.from_formula(formula, data, **required | options)

    def run(self, model, **options):
        with warnings.catch_warnings():
            # Samples this small cannot show that Chen and Khan's scale function is curved.
            warnings.filterwarnings("ignore", "The scale may be")
            if self.selects:  # The one sample suits Chen and Khan, and so has a varying scale.
                warnings.filterwarnings("ignore", "The errors are heteroskedastic")
                warnings.filterwarnings("ignore", "rho is weakly identified: no value")
            return model.fit(**{"cov_type": "none", "n_jobs": 1, **options})

    def fit(self, *args, **options):
        return self.run(self.model(*args, **options))

    @property
    def clean(self):
        return _clean(self)


@cache
def _clean(case):
    return case.fit()


CASES = {name: Case(name, kind) for name, kind in models().items()}
ALL = tuple(CASES.values())
CQIV, QUANTREG, SCFCQ, TOBIT = (CASES[name] for name in ("cqiv", "quantreg", "scfcq", "tobit"))
BLUNDELL_POWELL, HECKMAN = CASES["blundell_powell"], CASES["heckman"]
AHN_POWELL, CHEN_KHAN = CASES["ahn_powell"], CASES["chen_khan"]


def each(*cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


every_model = each(*ALL)
endogenous_models = each(*(case for case in ALL if case.instrumented))
control_function_models = each(*(case for case in ALL if case.traits.control))
selection_models = each(*(case for case in ALL if case.selects))
censored_models = each(*(case for case in ALL if case.censors))
quantile_models = each(*(case for case in ALL if case.has_q))
control_models = each(CQIV, QUANTREG, SCFCQ)


def assert_same(results, expected, *, names=True):
    """The same coefficients, and standard errors where there are any."""
    if names:
        assert list(results.params.index) == list(expected.params.index)
    assert np.isfinite(np.asarray(expected.params)).all()
    np.testing.assert_allclose(results.params, expected.params, rtol=1e-7, atol=1e-9)
    if expected.cov_type != "none":
        np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-6)
