"""Other programs' quantile regression, each called at its lowest level with no inference."""

from __future__ import annotations

import multiprocessing
import os
import subprocess
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from unittest import mock

import numpy as np

from benchmarks import r
from benchmarks.speed.timing import best_time, isolated, timed_in_r

_TIMEOUT = 30

_R_CALLS = {
    "br": "rq.fit.br(x, y, q)",
    "fn": "rq.fit.fnb(x, y, q)",
    "pfn": "rq.fit.pfn(x, y, q)",
    "pfnb": "rq.fit.pfnb(x, y, q)",
}


def _pinball(method: str, x: np.ndarray, y: np.ndarray, q: float) -> np.ndarray:
    import pinball

    return pinball.get_solver(method).solve(x, y, q).coefficients


def _pyqreg(preprocess: bool, x: np.ndarray, y: np.ndarray, q: float) -> np.ndarray:
    import pyqreg

    model = pyqreg.QuantReg(y, x)
    if preprocess:
        return model.fit_preproc_ipm(q, pyqreg.utils.rng_generator(0))
    return model.fit_ipm(q)


def statsmodels(x: np.ndarray, y: np.ndarray, q: float) -> np.ndarray:
    from statsmodels.regression.quantile_regression import QuantReg

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return QuantReg(y, x).fit(q).params


def _timed(fit: Callable[..., np.ndarray], x: np.ndarray, y: np.ndarray, q: float) -> np.ndarray:
    warnings.simplefilter("ignore")
    time, params = best_time(partial(fit, x, y, q), least_runs=2)
    return np.r_[time, params]


@dataclass(frozen=True)
class Peer:
    """`run` returns the time, then the coefficients. Beyond `most_numbers` it takes minutes."""

    installed: Callable[[], object]
    run: Callable[..., np.ndarray]
    most_numbers: float = np.inf

    def __call__(self, x: np.ndarray, y: np.ndarray, q: object) -> np.ndarray | str:
        """The numbers, or why there are none."""
        if not self.installed():
            return "absent"
        if x.size > self.most_numbers:
            return "not run"
        try:
            answer = self.run(x, y, q)
        except (multiprocessing.TimeoutError, subprocess.TimeoutExpired):
            return f"no answer in {_TIMEOUT} s"
        except Exception:
            return "failed"
        return "failed" if np.isnan(answer).any() else answer


def _in_r(method: str, most_numbers: float = np.inf) -> Peer:
    code = timed_in_r(f"{_R_CALLS[method]}$coefficients")
    return Peer(r.version, lambda x, y, q: r.run(code, _TIMEOUT, x=x, y=y, q=q), most_numbers)


def _in_python(module: str, fit: Callable[..., np.ndarray], most_numbers: float = np.inf) -> Peer:
    def run(*data: object) -> np.ndarray:
        """pinball brings an old OpenBLAS of its own, and gets the kernel that suits R's."""
        settings = r.environment(r.best_kernel()) if r.version() else dict(os.environ)
        with mock.patch.dict(os.environ, settings, clear=True):
            return isolated(_timed, fit, *data, timeout=_TIMEOUT)

    return Peer(partial(find_spec, module), run, most_numbers)


PEERS = {
    "R br": _in_r("br", 1e5),
    "R fn": _in_r("fn"),
    "R pfn": _in_r("pfn"),
    "R pfnb": _in_r("pfnb"),
    "pinball fn": _in_python("pinball", partial(_pinball, "fn")),
    "pinball pfn": _in_python("pinball", partial(_pinball, "pfn")),
    "pyqreg2 ipm": _in_python("pyqreg", partial(_pyqreg, False)),
    "pyqreg2 preproc": _in_python("pyqreg", partial(_pyqreg, True)),
    "statsmodels": _in_python("statsmodels", statsmodels, 1e6),
}
