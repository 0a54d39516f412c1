"""Recognition gives up on columns that only trend together, after a counted amount of work."""

import numpy as np
import pandas as pd
import pytest

import cqreg
from cqreg._design.links.budget import MOST_WASTED

TRENDS = " + ".join(f"x{j}" for j in range(40))


def trending(span):
    random, t = np.random.default_rng(0), np.linspace(0, span, 1000)
    z, v, e = random.standard_normal((3, len(t)))
    data = pd.DataFrame({f"x{j}": (j + 1) * t + random.normal(0, 1e-3, len(t)) for j in range(40)})
    return data.assign(z=z, d=z + v, y=z + 2 * v + e, square=(z + v) ** 2)


def test_it_stops_says_so_and_still_finds_what_is_endogenous(monkeypatch):
    fits, lstsq = [], np.linalg.lstsq
    monkeypatch.setattr(np.linalg, "lstsq", lambda *a, **k: fits.append(1) or lstsq(*a, **k))
    model = cqreg.quantreg(f"y ~ {TRENDS} + square | d ~ z", trending(10))
    assert 0 < len(fits) < 2 * MOST_WASTED
    with pytest.warns(cqreg.SpecificationWarning, match="was stopped.*derived="):
        results = model.fit(cov_type="none")
    assert "square (of d)" in str(results.summary())


def test_the_advice_ends_the_warning():
    results = cqreg.quantreg(f"y ~ {TRENDS} | d ~ z", trending(1), derived={}).fit(cov_type="none")
    assert not results.caveats
