"""Fitted curves in one variable, and the estimated control function."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cqreg._design.columns import as_numbers
from cqreg._effects.predictor import FittedEquation, Predictor, Rows, undetermined
from cqreg._effects.scenario import Scenario
from cqreg._errors import CQRegError
from cqreg._report import plots
from cqreg._support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 80
_MOST_LEVELS = 12
_ROWS_AT_ONCE = 20_000


def fitted_curves(
    equation: FittedEquation,
    labels: tuple[str, str],
    by: str | None,
    vrank: float | Iterable[float],
    ax: Axes | None,
    legend: bool,
) -> Figure:
    """`labels` are those of the axes; the first is the variable."""
    variable, at_means = labels[0], Scenario.at(equation.predictor, equation.response, "mean")
    observed = at_means.predictor.sample_rows(at_means.response).columns
    at_means.require_variable(variable)
    if variable in at_means.levels:
        raise CQRegError(f"{variable!r} has levels, not a range. Pass it as by= instead.")
    low, high = np.nanpercentile(as_numbers(observed[variable], variable), [0.5, 99.5])
    x = np.linspace(low, high, _POINTS)
    groups: list[dict[str, object]] = [{}]
    if by is not None:
        at_means.require_variable(by)
        if by == variable:
            raise CQRegError(f"by must be another variable than {variable!r}.")
        groups = [{by: level} for level in _panel_values(at_means, by, observed[by])]
    ranks: list[dict[str, object]] = [{}]
    if at_means.predictor.fits:
        ranks = [{"vrank": vrank}]
        if isinstance(vrank, Iterable) and not isinstance(vrank, Mapping | str):
            ranks = [{"vrank": rank} for rank in vrank]
    base, panels = _compact(at_means), {}
    for group, rank in product(groups, ranks):
        fixed = group | rank
        held = base.setting(fixed)
        title = ", ".join(
            f"{k} = {f'{v:.4g}' if isinstance(v, float) else v}" for k, v in fixed.items()
        )
        matrix = _along(held, x, partial(_with_variable, base.predictor, variable, set(group)))
        panels[title] = _curves(equation, _levels_at(held, matrix, equation))
    return plots.curves_figure(
        x,
        panels,
        labels,
        ax=ax,
        with_legend=legend,
        columns=len(ranks) if len(ranks) > 1 else None,
        caveats=equation.estimates.caveats,
    )


def control_curves(
    equation: FittedEquation, controls: Sequence[int], ax: Axes | None, legend: bool
) -> Figure:
    """The control terms' part of the fit against each rank, less its value at the median."""
    at_means = Scenario.at(equation.predictor, equation.response, "mean")
    keep = np.isin(np.arange(len(equation.estimates.names)), controls)
    names = [term.label for term in at_means.predictor.design.parsed.equation.endogenous]
    x, base = np.linspace(0.01, 0.99, 51), _compact(at_means).setting({"vrank": 0.5})
    panels = {}
    for k, name in enumerate(names):
        matrix = _along(base, x, partial(_with_ranks, base.predictor, k))
        levels = _levels_at(base, matrix, equation, keep)
        panels[f"Control for {name}"] = _curves(equation, levels - levels[:, [len(x) // 2]])
    return plots.curves_figure(
        x,
        panels,
        ("Rank in the first stage", "Control function"),
        ax=ax,
        with_legend=legend,
        caveats=equation.estimates.caveats,
    )


def _panel_values(scenario: Scenario, name: str, column: Array) -> list[object]:
    if name in scenario.levels:
        if len(scenario.levels[name]) > _MOST_LEVELS:
            raise CQRegError(f"{name!r} has over {_MOST_LEVELS} levels, too many for a panel each.")
        return list(scenario.levels[name])
    column = column[~pd.isna(column)]
    values = np.unique(column)
    return list(values if len(values) <= 4 else np.percentile(column, [25, 50, 75]))


def _compact(scenario: Scenario) -> Scenario:
    """A scenario at the means needs one row for each combination of levels, not the sample."""
    rows = scenario.rows
    cells = np.zeros(len(rows), np.int64)
    factors = (name for name in scenario.variables if name in scenario.levels)
    unseen = (name for name in scenario.links.unseen if name in rows.columns)
    absorbed = (name for name in scenario.absorbed if name in scenario.columns)
    for name in (*factors, *unseen, *absorbed, *scenario.dates):
        codes, distinct = pd.factorize(rows.columns[name], use_na_sentinel=False)
        cells = np.unique(cells * len(distinct) + codes, return_inverse=True)[1]
    first, weights = np.unique(cells, return_index=True)[1], np.bincount(cells, rows.weights)
    columns = {name: column[first] for name, column in rows.columns.items()}
    bounds = scenario.predictor.design.specification
    for limit, mean in zip((bounds.left, bounds.right), scenario.limits.bounds, strict=True):
        if isinstance(limit, str) and mean is not None and limit not in scenario.variables:
            columns[limit] = np.full(len(first), mean)
    return replace(
        scenario, rows=replace(rows, columns=columns, vhat=rows.vhat[:, first], weights=weights)
    )


def _curves(equation: FittedEquation, values: Array) -> dict[str, Array]:
    quantiles = equation.estimates.quantiles
    curves = (
        plots.by_quantile(quantiles, values, equation.estimates.caveats)
        if quantiles
        else {"Mean": values[0]}
    )
    return {name: curve for name, curve in curves.items() if np.isfinite(curve).any()}


def _along(scenario: Scenario, grid: Array, move: Callable[[Rows, Array], Rows]) -> Array:
    """The mean regressors at each point of a grid. `move` gives each of some rows its own point."""
    rows, parts = scenario.rows, []
    step = max(1, _ROWS_AT_ONCE // len(rows))
    for points in np.split(grid, range(step, len(grid), step)):
        copies = np.tile(np.arange(len(rows)), len(points))
        columns = {name: column[copies] for name, column in rows.columns.items()}
        tiled = replace(
            rows, columns=columns, vhat=rows.vhat[:, copies], weights=rows.weights[copies]
        )
        matrix = scenario.predictor.matrix(move(tiled, points.repeat(len(rows))), scenario.response)
        parts.append(matrix.reshape(len(matrix), len(points), -1) @ rows.weights)
    means: Array = np.hstack(parts) / rows.weights.sum()
    return means


def _levels_at(
    scenario: Scenario, matrix: Array, equation: FittedEquation, keep: Array | int = 1
) -> Array:
    """The response by quantile and column, from all coefficients or only those in `keep`."""
    params = np.nan_to_num(equation.estimates.values) * keep
    index = scenario.predictor.indices(params, matrix, scenario.response)
    if scenario.shifts:
        index += scenario.shifts.effects
    levels = scenario.response.level(index, params, scenario.limits).copy()
    for k, null in enumerate(equation.nulls):
        levels[k, undetermined(null, matrix, scenario.shifts, k)] = np.nan
    return levels


def _with_variable(
    predictor: Predictor, name: str, held: set[str], rows: Rows, values: Array
) -> Rows:
    return predictor.changed(rows, {name: values}, held)


def _with_ranks(predictor: Predictor, variable: int, rows: Rows, ranks: Array) -> Rows:
    vhat = rows.vhat.copy()
    for control in np.flatnonzero(np.equal(predictor.owners, variable)).tolist():
        vhat[control] = predictor.at_ranks(control, ranks)
    return replace(rows, vhat=vhat)
