"""Marginal effects and elasticities by variable, through every term that depends on it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cqreg._design.links.budget import UNFINISHED
from cqreg._design.links.rules import Fitted
from cqreg._effects.absorbed import why_absorbed
from cqreg._effects.averages import Averager, changes_in, why_no_derivative
from cqreg._effects.predictor import FittedEquation
from cqreg._effects.scenario import Scenario
from cqreg._errors import CQRegError, SpecificationWarning, warn
from cqreg._inference.estimates import Estimates
from cqreg._inference.propagation import Probes
from cqreg._support.checks import listing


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
) -> Effects:
    """Move each variable, see how the regressors change, and average what that does."""
    scenario = Scenario.at(equation.predictor, equation.response, at)
    chosen = chosen_variables(scenario, variables)
    probes = Probes.around(equation.estimates, smooth=equation.response.smooth)
    averagers = [
        Averager(scenario, line, points, null, measure.log_outcome)
        for line, (points, null) in enumerate(zip(probes.points, equation.nulls, strict=True))
    ]
    effects, cautions = {}, list(link_doubts(scenario, chosen))
    for name in chosen:
        absorbed = why_absorbed(scenario.predictor.design, name)
        for change in changes_in(scenario, name, relative=measure.log_variable):
            if caution := absorbed or why_no_derivative(scenario, change):
                cautions.append(caution)
                effects[change.name] = np.full(probes.points.shape[:2], np.nan)
            else:
                effects[change.name] = np.array([average(change) for average in averagers])
    if measure.log_outcome:
        cautions += _rows_near_zero(averagers, equation.estimates)
    for caution in (cautions := list(dict.fromkeys(cautions))):
        warn(SpecificationWarning(caution))
    estimates = probes.collect(list(effects), np.stack(list(effects.values()), axis=-1))
    remarks = *cautions, *base_remarks(scenario, chosen, measure), *links_followed(scenario, chosen)
    return Effects(estimates, remarks, len(scenario.rows), measure)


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
        if np.isnan(estimates.values[average.line]).all():
            continue
        levels = average.fitted_levels()
        if not ((levels > 0).all() or (levels < 0).all()):
            where = f" at q = {estimates.quantiles[average.line]:g}" if estimates.quantiles else ""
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
