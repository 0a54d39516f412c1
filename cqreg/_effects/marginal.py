"""Marginal effects and elasticities by variable, through every term that depends on it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import cast

import numpy as np
import pandas as pd

from cqreg._design.links.budget import UNFINISHED
from cqreg._design.links.rules import Fitted
from cqreg._effects.averages import Averager, in_batches, why_no_derivative
from cqreg._effects.predictor import FittedEquation, why_absorbed
from cqreg._effects.scenario import Scenario
from cqreg._errors import CQRegError, SpecificationWarning
from cqreg._fit.caveats import give_warnings
from cqreg._fit.solution import Note
from cqreg._inference.estimates import Estimates
from cqreg._inference.propagation import Probes
from cqreg._support.arrays import Array, Mask
from cqreg._support.checks import counted, listing


@dataclass(frozen=True)
class Measure:
    """An effect on the outcome or its logarithm, of a variable or its logarithm."""

    title: str
    quantity: str
    heading: str
    log_outcome: bool = False
    log_variable: bool = False

    @classmethod
    def named(cls, method: object) -> Measure:
        if not isinstance(method, str) or method.lower() not in _MEASURES:
            raise CQRegError(f"method must be one of {listing(list(_MEASURES))}; got {method!r}.")
        return _MEASURES[method.lower()]


_MOST_GROUPS = 100
DYDX = Measure("Marginal effects", "Marginal effect", "dy/dx")
_MEASURES = {
    "dydx": DYDX,
    "eyex": Measure("Elasticities", "Elasticity", "d(lny)/d(lnx)", True, True),
    "dyex": Measure("Semi-elasticities", "Semi-elasticity", "dy/d(lnx)", log_variable=True),
    "eydx": Measure("Semi-elasticities", "Semi-elasticity", "d(lny)/dx", log_outcome=True),
}


@dataclass(frozen=True)
class Effects:
    """`remarks` go under the table. The effects were taken over `n_rows` of the sample."""

    estimates: Estimates
    remarks: tuple[str, ...]
    n_rows: int
    measure: Measure


def marginal_effects(
    equation: FittedEquation,
    at: str | Mapping[str, object],
    variables: str | Iterable[str] | None,
    measure: Measure = DYDX,
    groups: pd.DataFrame | None = None,
) -> Effects:
    """Move each variable, see how the regressors change, and average what that does.

    `groups` has, for each row of the sample, the labels by which the averages are split.
    """
    probes = Probes.around(equation.estimates, smooth=equation.response.smooth)
    found: dict[str, dict[str, Array]] = {}
    cautions: list[str] = []
    for suffix, scenario in _scenarios(equation, at, groups):
        chosen = chosen_variables(scenario, variables)
        averagers = [
            Averager(scenario, position, points, null, measure.log_outcome)
            for position, (points, null) in enumerate(
                zip(probes.points, equation.nulls, strict=True)
            )
        ]
        cautions += link_doubts(scenario, chosen)
        for batch in in_batches(scenario, chosen, relative=measure.log_variable):
            changes, design = [change for _, change in batch], scenario.predictor.design
            whys = [why_absorbed(design, n) or why_no_derivative(scenario, c) for n, c in batch]
            sound = [k for k, why in enumerate(whys) if not why]
            means = np.full((len(averagers), len(batch), probes.points.shape[1]), np.nan)
            means[:, sound] = [average([changes[k] for k in sound]) for average in averagers]
            cautions += filter(None, whys)
            for k, change in enumerate(changes):
                found.setdefault(change.name, {})[change.name + suffix] = means[:, k]
        if measure.log_outcome:
            cautions += _rows_near_zero(averagers, equation.estimates)
    effects = {name: effect for each in found.values() for name, effect in each.items()}
    estimates = probes.collect(list(effects), np.stack(list(effects.values()), axis=-1))
    given = give_warnings(Note(text, SpecificationWarning) for text in dict.fromkeys(cautions))
    estimates = replace(estimates, caveats=estimates.caveats + given)
    remarks = *base_remarks(scenario, chosen, measure), *links_followed(scenario, chosen)
    return Effects(estimates, remarks, len(scenario.rows), measure)


def _scenarios(
    equation: FittedEquation, at: str | Mapping[str, object], groups: pd.DataFrame | None
) -> Iterator[tuple[str, Scenario]]:
    """One for each group and each combination of listed values, with its label: "[married=1]"."""
    values = at.items() if isinstance(at, Mapping) else ()
    listed = {
        name: list(cast(Iterable[object], value))
        for name, value in values
        if isinstance(value, list | tuple | range)
        or (getattr(value, "ndim", 0) == 1 and name != "vrank")  # A rank may be one for each row.
    }
    if not all(listed.values()):
        raise CQRegError("Each list in at= needs at least one value, as in at={'age': [30, 50]}.")
    parts: dict[tuple[object, ...], Mask | None] = {(): None}
    if groups is not None:
        by_cell = groups.groupby(list(groups), observed=True)
        if not 0 < by_cell.ngroups <= _MOST_GROUPS:
            raise CQRegError(
                f"over= gives {counted(by_cell.ngroups, 'group')}, and a table holds 1 to "
                f"{_MOST_GROUPS}. Name a factor, or hold a number at some values with at=."
            )
        parts = {key: groups.index.isin(cell.index) for key, cell in by_cell}
    names = [*(() if groups is None else groups), *listed]
    for (key, among), held in product(parts.items(), product(*listed.values())):
        pairs = zip(names, (*key, *held), strict=True)
        label = ", ".join(f"{name}={str(value).removesuffix('.0')}" for name, value in pairs)
        where = {**at, **dict(zip(listed, held, strict=True))} if isinstance(at, Mapping) else at
        scenario = Scenario.at(equation.predictor, equation.response, where, among)
        yield f"[{label}]" if label else "", scenario


def chosen_variables(scenario: Scenario, variables: str | Iterable[str] | None) -> list[str]:
    """The variables asked for. One that is binned brings its bins, and may have no slope."""
    if variables is None:
        asked = [name for name in scenario.variables if _is_reported(scenario, name)]
    else:
        asked = [variables] if isinstance(variables, str) else list(variables)
    unbinned = _unbinned_variables(scenario)
    chosen: list[str] = []
    for name in asked:
        scenario.require_variable(name)
        bins = [each for each in scenario.bins if name in scenario.links.variables([each])]
        chosen += [name] if name in unbinned or not bins else []
        chosen += bins if variables is not None or name not in unbinned else []
    if not chosen:
        raise CQRegError("The model has no variables, so it has no marginal effects.")
    return list(dict.fromkeys(chosen))


def _unbinned_variables(scenario: Scenario) -> tuple[str, ...]:
    return scenario.links.variables(name for name in scenario.columns if name not in scenario.bins)


def _is_reported(scenario: Scenario, name: str) -> bool:
    """Not a factor's base, nor a column outside the formula that only marks some rows."""
    dummies = scenario.dummy_set(name)
    if dummies[:1] == [name] and scenario.is_exhaustive(dummies):
        return False
    rules = (rule for rule in scenario.links.rules.values() if isinstance(rule, Fitted))
    markers = (
        r.multiplier.column for r in rules if r.multiplier and r.multiplier.level is not None
    )
    return name in scenario.columns or name not in markers


def link_doubts(scenario: Scenario, chosen: list[str]) -> Iterator[str]:
    if scenario.links.unfinished:
        yield UNFINISHED
    for name, source in scenario.links.doubts.items():
        if name in scenario.columns and source in chosen:
            yield (
                f"{name!r} may be a function of {source!r}, but is held fixed in its effect. If it "
                "is one, fit again with it written in the formula or stated with derived=."
            )


def _rows_near_zero(averagers: list[Averager], estimates: Estimates) -> Iterator[str]:
    """A linear index that reaches zero has no finite mean reciprocal."""
    reached = []
    for average in averagers:
        if np.isnan(estimates.values[average.position]).all():
            continue
        levels = average.fitted_levels()
        if not ((levels > 0).all() or (levels < 0).all()):
            where = (
                f" at q = {estimates.quantiles[average.position]:g}" if estimates.quantiles else ""
            )
            count = f" in {np.count_nonzero(levels <= 0):,} of {len(levels):,} rows"
            reached.append(where if average.scenario.pooled else count + where)
    if reached and averagers[0].scenario.pooled:
        yield f"The prediction at the means is zero{','.join(reached)}, and has no logarithm."
    elif reached:
        yield (
            f"The prediction is zero or negative{','.join(reached)}. Rows at zero have no "
            "logarithm and are left out of the average, which those near zero can dominate. "
            "at='mean' and method='dyex' are steadier."
        )


def base_remarks(scenario: Scenario, chosen: list[str], measure: Measure) -> Iterator[str]:
    bases = [
        f"{dummy} = 1"
        if (dummy := scenario.base_dummy(name))
        else f"{name} = {scenario.base_level(name) if name in scenario.factors else 0}"
        for name in chosen
        if name in scenario.levels
    ]
    if bases:
        changes = "changes" if measure is DYDX else f"changes in {'ln ' * measure.log_outcome}y"
        listed = ", ".join(dict.fromkeys(bases))
        yield f"Effects of factors and 0/1 variables are {changes} from {listed}."


def links_followed(scenario: Scenario, chosen: list[str]) -> Iterator[str]:
    links = scenario.links
    if links.as_released:
        return
    moved = [name for name in scenario.columns if set(links.variables([name])) & set(chosen)]
    dummies = [member for name in chosen for member in scenario.dummy_set(name)]
    yield from links.notes([name for name in moved if name not in scenario.bins] + dummies)
    for name in (name for name in moved if name not in chosen):
        rule = links.rules.get(name)
        if isinstance(rule, Fitted) and rule.is_step and name not in scenario.variables:
            yield (
                f"The slope in {rule.source} leaves out the jump in {name}, which "
                f"variables={name!r} gives."
            )
