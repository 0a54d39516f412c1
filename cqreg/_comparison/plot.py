"""Several fits' marginal effects in one plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cqreg._comparison import foreign
from cqreg._comparison.linear import linear_effects
from cqreg._effects.marginal import DYDX
from cqreg._errors import CQRegError
from cqreg._report import plots
from cqreg._results.base import CORNER, Results
from cqreg._results.coefficients import Coefficients, EstimateTable
from cqreg._support.checks import listing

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
