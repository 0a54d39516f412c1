"""The moves that an algorithm is written in, so that Python and kernels run the same text.

Python gives them a `Fitter`, and a kernel a `CompiledFitter`.
"""

from cqreg._models.quantile.compiled import fitter as compiled_fitter
from cqreg._models.quantile.fitter import Fit, Fitter
from cqreg._solvers.jit import compiled_as


@compiled_as(compiled_fitter.fit_all)
def fit_all(fitter: Fitter, q: float) -> Fit:
    return fitter.fit_all(q)


@compiled_as(compiled_fitter.fit_likely)
def fit_likely(fitter: Fitter, q: float, drop: float) -> Fit:
    return fitter.fit_likely(q, drop)


@compiled_as(compiled_fitter.fit_clear)
def fit_clear(fitter: Fitter, q: float, guide: Fit, drop: float) -> Fit:
    return fitter.fit_clear(q, guide, drop)


@compiled_as(compiled_fitter.objective_at_limit)
def objective_at_limit(fitter: Fitter, q: float) -> float:
    return fitter.objective_at_limit(q)
