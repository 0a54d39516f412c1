"""The papers' simulation designs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cqreg._support import checks
from cqreg._support.memory import require_memory

_Design = tuple[dict[str, object], dict[str, object]]

_RHO_2015, _RHO_WANG = 0.9, 0.5


def _cqiv(random: np.random.Generator, n: int, *, heteroskedastic: bool) -> _Design:
    z, w, v, u = random.standard_normal((4, n))
    w = np.exp(np.minimum(w, np.quantile(w, 0.95)))
    d = z + w + (1 + w * heteroskedastic) * v
    latent = d + w + _RHO_2015 * v + np.sqrt(1 - _RHO_2015**2) * u
    limit = float(np.quantile(latent, 0.38))
    columns = {"y": np.maximum(latent, limit), "d": d, "w": w, "z": z, "c": limit, "v": v}
    return columns, {"formula": "y ~ w | d ~ z", "left": limit}


def _wang(random: np.random.Generator, n: int, *, heteroskedastic: bool) -> _Design:
    x, z, v, u = random.standard_normal((4, n))
    r = 1 + z + x + (1 + 0.25 * (x + z) * heteroskedastic) * v
    spread = 0.4 * (0.5 * r + 0.5 * x + 2) + np.sqrt(1 - _RHO_WANG**2)
    latent = r + x + (_RHO_WANG * v + spread * u) / np.sqrt(2)
    y = np.maximum(latent - np.quantile(latent, 0.3), 0.0)
    return {"y": y, "r": r, "x": x, "z": z, "v": v}, {"formula": "y ~ x | r ~ z", "left": 0.0}


def _censored(random: np.random.Generator, n: int) -> _Design:
    (z, v, e), w = random.standard_normal((3, n)), random.integers(2, size=n)
    x = z + w / 2 + v
    y = np.maximum(0.5 + x + w + v + (v**2 - 1) / 4 + 0.7 * np.exp(0.2 * v) * e, 0.0)
    return {"y": y, "x": x, "w": w, "z": z, "v": v}, {"formula": "y ~ w | x ~ z", "left": 0.0}


def _selected(random: np.random.Generator, n: int, *, heteroskedastic: bool) -> _Design:
    (z, v, e), w = random.standard_normal((3, n)), random.integers(2, size=n)
    x = random.uniform(-2, 2, n)
    d = x / 4 + w / 2 + z + v > 0
    scale = 0.5 + (x + 0.5) ** 2 / 2 if heteroskedastic else 1.0
    y = np.where(d, 1 + x + w + scale * (0.8 * v + 0.6 * e), np.nan)
    columns = {"y": y, "d": d.astype(int), "x": x, "w": w, "z": z}
    return columns, {"formula": "y ~ x + w", "selection": "d ~ x + w + z"}


def _cqiv_truth(q: float) -> dict[str, float]:
    intercept = np.sqrt(1 - _RHO_2015**2) * ndtri(q)
    return {"Intercept": float(intercept), "w": 1.0, "d": 1.0, "vhat": _RHO_2015}


def _wang_truth(q: float) -> dict[str, float]:
    return dict.fromkeys(("x", "r"), float(1 + ndtri(q) / (5 * np.sqrt(2))))


_DESIGNS: dict[str, tuple[Callable[..., _Design], Callable[[float], dict[str, float]]]] = {
    "tobit": (partial(_cqiv, heteroskedastic=False), _cqiv_truth),
    "heteroskedastic": (partial(_cqiv, heteroskedastic=True), _cqiv_truth),
    "wang-1": (partial(_wang, heteroskedastic=False), _wang_truth),
    "wang-2": (partial(_wang, heteroskedastic=True), _wang_truth),
    "blundell-powell": (_censored, lambda q: {"w": 1.0, "x": 1.0}),
    "chen-khan": (
        partial(_selected, heteroskedastic=True),
        lambda q: {"Intercept": 1.0, "x": 1.0, "w": 1.0},
    ),
    "ahn-powell": (
        partial(_selected, heteroskedastic=False),
        lambda q: {"Intercept": 1.0, "x": 1.0, "w": 1.0},
    ),
}


def simulate(design: str, n: int = 1000, seed: Any = None) -> pd.DataFrame:
    """Draw a sample from one of the papers' designs.

    Parameters
    ----------
    design : str
        ``"tobit"`` or ``"heteroskedastic"`` (Chernozhukov, Fernández-Val and Kowalski 2015),
        ``"wang-1"`` or ``"wang-2"``, ``"blundell-powell"``, ``"chen-khan"`` or ``"ahn-powell"``.
    n : int
        The number of rows.
    seed : int, optional
        Or anything else that ``numpy.random.default_rng`` takes.

    Returns
    -------
    DataFrame
        Its ``attrs`` hold the model's ``"formula"``, its ``"left"`` limit or ``"selection"``
        equation, and the true ``"params"`` at the median. A column ``v`` is the true control.

    Examples
    --------
    >>> data = cqreg.datasets.simulate("tobit", n=5000, seed=1)
    >>> model = cqreg.cqiv(data.attrs["formula"], data, left=data.attrs["left"])
    >>> error = model.fit(cov_type="none").params["d"] - data.attrs["params"]["d"]
    >>> bool(abs(error) < 0.05)
    True
    """
    draw, truth = _DESIGNS[checks.choice("design", design, _DESIGNS)]
    n = checks.whole_number("n", n, 1)
    require_memory(16 * n, f"A sample of {n:,} rows", "Use a smaller n.")
    columns, facts = draw(np.random.default_rng(seed), n)
    data = pd.DataFrame(columns)
    data.attrs.update(facts, params=truth(0.5))
    return data


def true_params(design: str, q: float = 0.5) -> pd.Series:
    """The true coefficients of a design of `simulate` at a quantile, where it fixes them."""
    return pd.Series(_DESIGNS[checks.choice("design", design, _DESIGNS)][1](checks.share("q", q)))
