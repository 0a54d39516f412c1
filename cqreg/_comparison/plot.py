"""Several fits' marginal effects in one plot, those of other packages' linear models too.

In a linear model, a coefficient is no marginal effect where the
variable has a square or an interaction. So the regressors are built again as cqreg's own, and its
effects are taken at the other's coefficients.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cqreg._comparison import foreign
from cqreg._effects.marginal import DYDX, marginal_effects
from cqreg._effects.predictor import FittedEquation
from cqreg._effects.responses import Latent
from cqreg._errors import CQRegError, CQRegWarning
from cqreg._inference.estimates import Estimates
from cqreg._models.quantile.quantreg import QuantReg
from cqreg._report import plots
from cqreg._results.base import CORNER, Results
from cqreg._results.coefficients import Coefficients, EstimateTable
from cqreg._support.arrays import Array
from cqreg._support.checks import listing, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EFFECT_ON = {
    "latent": "the latent outcome",
    "conditional": "the mean of uncensored or selected rows",
    "probability": "the chance of being uncensored or selected",
}


def plot_compare(
    results: Mapping[str, Any] | Sequence[Any],
    variable: str,
    *,
    kind: str = CORNER,
    at: str | Mapping[str, Any] = "overall",
    alpha: float | None = None,
    ax: Axes | None = None,
    legend: bool = True,
) -> Figure:
    """Plot one variable's marginal effect against the quantile, a line for each fit.

    Parameters
    ----------
    results : dict or list
        Results or marginal effects by their label, or the results of statsmodels' and
        linearmodels' linear models. A model without quantiles is a level line.
    variable : str
        A variable, or one level of a factor such as ``"region[T.north]"``.
    kind, at
        As in ``get_margeff``. The axis says whether the effect is on the observed outcome or the
        latent one, and a fit that has only latent effects is labelled so.
    alpha : float, optional
        Add pointwise bands of level one less this.
    ax : matplotlib Axes, optional
        Where to draw.
    legend : bool
        Whether to draw the legend.
    """
    effects, limited, tables = {}, False, {}
    for name, each in foreign.named(results, Coefficients).items():
        if isinstance(each, EstimateTable):
            found = each._estimates.take(each._positions([variable]))
            tables[name] = each._quantity, dict(each._facts).get("Effect on", "")
        elif isinstance(each, Results):
            found = each.get_margeff(kind, at, variable.partition("[T.")[0])._estimates
            limited |= len(set(map(type, each._model._responses.values()))) > 1
            if not each._model._traits.predicts and kind == "corner":
                name += " (latent)"
        else:
            found = linear_effects(each, name, variable, at)
        levels = found.names
        if variable not in levels and (len(levels) > 1 or "[T." in variable):
            raise CQRegError(f"{variable!r} is a factor. Name one of {listing(levels)}.")
        effects[name] = found.take([levels.index(variable) if variable in levels else 0])
    quantity = f"Marginal effect of {variable}"
    if limited:
        quantity += f"\non {_EFFECT_ON.get(kind, 'the observed outcome')}"
    if len(tables) == len(effects) and len(set(tables.values())) == 1:
        what, on = next(iter(tables.values()))
        quantity = f"{what} of {variable}" + f"\non {on}" * bool(on)
    elif any(what != DYDX.quantity for what, _ in tables.values()):
        raise CQRegError("These effects are in different units. Give all the same method=.")
    else:  # Each table of effects says what it is an effect on.
        named = {name: f"{name} ({on})" for name, (_, on) in tables.items() if on}
        effects = {named.get(name, name): found for name, found in effects.items()}
    return plots.comparison_figure(effects, quantity, alpha, ax, legend)


def linear_effects(
    results: Any, title: str, variable: str, at: str | Mapping[str, Any]
) -> Estimates:
    estimates = foreign.estimates_of(results, title)
    regressors, outcome, weights = _arrays(results, title, estimates)
    if isinstance(at, Mapping):
        at = {name: value for name, value in at.items() if name != "vrank"}
    try:
        if (equation := _from_formula(results.model, regressors, weights)) is not None:
            variable = variable.partition("[T.")[0]
        else:
            variable = _column(variable, estimates.names)
            equation = _from_columns(outcome, regressors, weights, variable)
        found = marginal_effects(_with_estimates(equation, estimates), at, variable).estimates
    except CQRegError as error:
        raise CQRegError(f"In {title!r}: {error}") from None
    return replace(found, names=tuple(map(_without_c, found.names)))


def _with_estimates(equation: FittedEquation, estimates: Estimates) -> FittedEquation:
    """A regressor that the other fit lacks has a coefficient of zero."""
    names = equation.estimates.names
    picks = np.equal.outer(names, estimates.names).astype(float)
    picked = replace(estimates.combine(picks, names), quantiles=estimates.quantiles)
    return replace(equation, estimates=picked, nulls=[np.empty((0, len(names)))])


def _arrays(
    results: Any, title: str, estimates: Estimates
) -> tuple[pd.DataFrame, Array, Array | None]:
    model, names = results.model, list(estimates.names)
    if foreign.is_linearmodels(results) and hasattr(model, "exog"):
        parts = [model.exog, *([model.endog] if hasattr(model, "endog") else [])]
        columns = {name: c.to_numpy() for part in parts for name, c in _frame(part).items()}
        regressors = pd.DataFrame({str(name): c for name, c in columns.items()})[names]
        outcome, weights = (_frame(a).to_numpy().ravel() for a in (model.dependent, model.weights))
        return regressors, outcome, weights
    if getattr(model, "wexog", None) is None:
        raise CQRegError(
            f"{title!r} is a {type(model).__name__}, and of other packages' models plot_compare "
            "takes the linear ones, such as OLS, QuantReg and IV2SLS. compare takes them all."
        )
    weights = getattr(model, "weights", 1.0)
    return (
        pd.DataFrame(model.exog, columns=names),
        model.endog,
        weights if np.ndim(weights) else None,
    )


def _frame(data: Any) -> pd.DataFrame:
    return data.dataframe if hasattr(data, "dataframe") else data.pandas


def _equation(model: QuantReg) -> FittedEquation:
    """Of a median regression, whose estimates, and whatever is wrong with them, are not used."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CQRegWarning)
        return model.fit(cov_type="none")._equation(Latent("the fitted value"))


def _from_formula(
    model: Any, regressors: pd.DataFrame, weights: Array | None
) -> FittedEquation | None:
    """statsmodels keeps the data behind a formula. It serves if it gives the same regressors."""
    data = getattr(getattr(model, "data", None), "frame", None)
    if not isinstance(data, pd.DataFrame) or not isinstance(getattr(model, "formula", None), str):
        return None
    if len(data) != len(regressors) and data.index.is_unique:
        data = data.loc[model.data.row_labels]
    with suppress(CQRegError), warnings.catch_warnings():
        warnings.simplefilter("ignore", CQRegWarning)
        equation = _equation(QuantReg.from_formula(model.formula, data, weights=weights))
        own = equation.predictor.design.regressors
        if set(own.names) == set(regressors) and own.matrix.T.shape == regressors.shape:
            same = np.allclose(own.matrix.T, regressors[list(own.names)], rtol=1e-9, atol=1e-12)
            return equation if same else None
    return None


def _from_columns(
    outcome: Array, regressors: pd.DataFrame, weights: Array | None, variable: str
) -> FittedEquation:
    """The links are recognised from the data. A variable is recovered from its logarithm."""
    logged, derived = f"np.log({variable})", None
    if variable not in regressors and logged in regressors:
        regressors = regressors.assign(**{variable: np.exp(regressors[logged])})
        derived = {logged: logged}
    equation = _equation(QuantReg(outcome, regressors, weights=weights, derived=derived))
    _require_followed(equation, variable)
    return equation


def _without_c(name: str) -> str:
    return re.sub(r"^C\((\w+)\)(?=\[)", r"\1", name)


def _column(variable: str, names: tuple[str, ...]) -> str:
    """The column of a level, or the only one of a factor with two."""
    levels = [
        name
        for name in names
        if re.fullmatch(rf"{re.escape(variable)}(\[T\.[^]]*\])?", _without_c(name))
    ]
    return levels[0] if len(levels) == 1 else variable


def _require_followed(equation: FittedEquation, variable: str) -> None:
    """Each term that names the variable must have been recognised as a function of it."""
    names, links = equation.estimates.names, equation.predictor.design.links
    mention = re.compile(rf"(?<![\w.]){re.escape(variable)}(?![\w.(])")
    terms = [name for name in names if mention.search(name)]
    if not terms:
        raise CQRegError(f"There is no regressor {variable!r}. {suggestion(variable, names)}")
    if lost := [name for name in terms if variable not in links.variables([name])]:
        raise CQRegError(
            f"The effect of {variable!r} runs through {listing(lost)}, which cannot be traced "
            "from that fit's regressors. Plot one of those, or put the coefficients in a table "
            "with compare."
        )
