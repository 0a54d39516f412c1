"""Read the results of statsmodels and linearmodels, without importing either."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cqreg._comparison.layout import Fit
from cqreg._errors import CQRegError
from cqreg._inference.estimates import Estimates
from cqreg._report.statistics import ABSORBED, ERRORS, MEAN, OUTCOME, YES, first_stage_rows
from cqreg._report.table import Cell, count, fixed, number
from cqreg._support.arrays import Mask

_ERRORS = {"cluster": "clustered", "nonrobust": "classical", "unadjusted": "classical"}
_WEIGHTS = "data.weights", "weights.ndarray", "weights.values2d", "freq_weights", "var_weights"


def named(results: object, own: type) -> dict[str, Any]:
    """The fits by title. Those that are not of the class `own` are another package's."""
    if isinstance(results, list | tuple):
        results = {f"({k})": each for k, each in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise CQRegError("Give the results in a dict, such as {'CQIV': a, 'Tobit': b}.")
    for name, each in results.items():
        if not isinstance(each, own) and not _is_foreign(each):
            raise CQRegError(
                f"{name!r} is a {type(each).__name__}. Give what a model's fit() returns, in "
                "cqreg, statsmodels or linearmodels, or cqreg's marginal effects."
            )
    return {str(name): each for name, each in results.items()}


def _is_foreign(results: object) -> bool:
    members = set(dir(results))
    ours = type(results).__module__.startswith("cqreg.")
    return not ours and {"params", "pvalues"} <= members and bool({"bse", "std_errors"} & members)


def is_linearmodels(results: object) -> bool:
    return not hasattr(type(results), "bse") and hasattr(results, "std_errors")


def estimates_of(results: Any, title: str) -> Estimates:
    values = np.asarray(results.params, dtype=float)
    if values.ndim != 1:
        raise CQRegError(f"{title!r} has several equations, and a column holds one.")
    names = getattr(results.params, "index", None)
    if names is None:
        names = _optional(results, "param_names") or results.model.exog_names
    if len(names) != len(values):
        raise CQRegError(f"{title!r} does not name each coefficient. Fit it on a data frame.")
    covariance = np.asarray(
        results.cov if is_linearmodels(results) else results.cov_params(), float
    )
    # MixedLM keeps variances in units of the error's. These are its summary's numbers.
    if (variances := _variances(results)).any():
        scale = np.where(variances, results.scale, 1.0)
        values, covariance = values * scale, covariance * np.sqrt(np.outer(scale, scale))
    q = _optional(results, "q")
    return Estimates(
        tuple(map(str, names)),
        values[None],
        (float(q),) if isinstance(q, float) else None,
        analytic=covariance,
    )


def as_fit(results: Any, title: str) -> Fit:
    """With the package's own p-values, which may come from Student's t."""
    pvalues = np.where(_variances(results), np.nan, np.asarray(results.pvalues, dtype=float))[None]
    return Fit(estimates_of(results, title), [dict(_statistics(results))], pvalues)


def _variances(results: Any) -> Mask:
    """Which parameters are a mixed model's variances and covariances, which follow its slopes."""
    count, slopes = len(results.params), _optional(results, "fe_params")
    return np.arange(count) >= (count if slopes is None else len(slopes))


def _optional(owner: object, path: str) -> Any:
    """Models lack statistics in several ways: statsmodels' QuantReg has NaN for R-squared."""
    try:
        for name in path.split("."):
            owner = getattr(owner, name)
    except (AttributeError, NotImplementedError):
        return None
    return None if isinstance(owner, float) and np.isnan(owner) else owner


def _statistics(results: Any) -> Iterator[tuple[str, Cell]]:
    outcome = _optional(results, "model.dependent.dataframe")
    outcome = _optional(results, "model.dependent.pandas") if outcome is None else outcome
    name = _optional(results, "model.endog_names") if outcome is None else outcome.columns[0]
    if name is not None:
        yield OUTCOME, Cell(str(name))
    absorbed = _absorbed(results, outcome)
    for factor in absorbed:
        yield f"{ABSORBED}{factor}", YES
    if (nobs := _optional(results, "nobs")) is not None:
        yield "Observations", count(nobs)
    if (mean := _outcome_mean(results, outcome)) is not None:
        yield MEAN, number(mean)
    if (clusters := _clusters(results)) is not None:
        yield "Clusters", count(clusters)
    # PanelOLS measures its R-squared after the effects are taken out.
    within = bool(absorbed) and hasattr(results, "included_effects")
    if (share := _optional(results, "rsquared")) is not None:
        yield "Within R-squared" if within else "R-squared", fixed(share, 3)
    elif (share := _optional(results, "prsquared")) is not None:
        yield "Pseudo R-squared", fixed(share, 3)
    # Estimating equations (GEE) have no likelihood.
    likelihood = _optional(results, "rsquared") is None and not hasattr(results, "cov_struct")
    if likelihood and (llf := _optional(results, "llf")) is not None:
        yield "Log-likelihood", fixed(llf, 2)
    # The `bic` of statsmodels' GLM is the deviance's.
    bic = "bic_llf" if "bic_llf" in dir(results) else "bic"
    further = ("Adjusted R-squared", "rsquared_adj", 3), ("AIC", "aic", 2), ("BIC", bic, 2)
    for label, path, decimals in further:
        if (value := _optional(results, path)) is not None:
            yield label, fixed(value, decimals)
    instrumented = hasattr(type(results), "first_stage") and results.model.endog.shape[1]
    if is_linearmodels(results) and instrumented:
        yield from first_stage_rows(_first_stage_f(results.first_stage.diagnostics)).items()
    if errors := _optional(results, "cov_type") or _optional(results, "_cov_type"):
        # statsmodels' QuantReg says "nonrobust" whichever errors it has computed.
        errors = "analytic" if _optional(results, "sparsity") is not None else errors
        errors = errors if errors.isupper() else errors.lower()
        yield ERRORS, Cell(_ERRORS.get(errors, errors))


def _outcome_mean(results: Any, outcome: pd.DataFrame | None) -> float | None:
    """Left out where the model has weights, or an outcome of several columns."""
    values = _optional(results, "model.data.endog") if outcome is None else outcome.iloc[:, 0]
    weights = [_optional(results, f"model.{name}") for name in _WEIGHTS]
    weighted = any(np.ptp(w) > 0 for w in weights if isinstance(w, np.ndarray | pd.Series))
    return None if weighted or np.ndim(values) != 1 else float(np.mean(values))


def _clusters(results: Any) -> int | None:
    """Their number, where there is one kind."""
    known = _optional(results, "n_groups")  # Other errors and models count other groups so.
    if _optional(results, "cov_type") == "cluster" and isinstance(known, int | np.integer):
        return int(known)
    labels = (_optional(results, "cov_config") or {}).get("clusters")
    return None if labels is None or np.squeeze(labels).ndim != 1 else len(np.unique(labels))


def _first_stage_f(diagnostics: pd.DataFrame) -> pd.Series:
    """With robust errors, linearmodels' "f.stat" is a chi-square, not yet over its degrees."""
    degrees = diagnostics["f.dist"].str.extract(r"chi2\((\d+)\)", expand=False)
    return diagnostics["f.stat"] / degrees.astype(float).fillna(1)


def _absorbed(results: Any, outcome: pd.DataFrame | None) -> list[str]:
    """The factors of linearmodels' PanelOLS and AbsorbingLS."""
    factors = []
    for level, kind in enumerate(("entity", "time")):
        if outcome is not None and _optional(results, f"model.{kind}_effects"):
            factors.append(outcome.index.names[level] or kind)
    for path in ("model._other_effect_cats.dataframe", "model._absorb_inter.cat"):
        if (others := _optional(results, path)) is not None:
            factors += list(others)
    return factors
