"""Read the arguments of `from_formula` into a setup.

Interactions may be written among the endogenous terms, as in Stata and fixest. Two-stage least
squares instruments each product of `d` separately. One control variable for `d` serves all of its
products, so they move before the bar.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.absorbed import absorb_as_text, refuse_instruments, without_singletons
from cqreg._design.clusters import Source
from cqreg._design.columns import Columns
from cqreg._design.encoder import evaluate_column
from cqreg._design.evaluation import Outline
from cqreg._design.limits import Limits
from cqreg._design.names import caller_namespace
from cqreg._design.sample import Sample, choose_sample
from cqreg._design.setup import Setup
from cqreg._errors import CQRegError, DataError, FormulaError, SpecificationWarning, warn
from cqreg._fit.options import Options
from cqreg._formula.specification import ParsedSpecification, Specification, parse
from cqreg._formula.terms import BOTH_SPELLINGS, WHO_ABSORBS, Equation, Term
from cqreg._support.arrays import Array
from cqreg._support.checks import counted
from cqreg._support.defaults import is_default
from cqreg._support.traits import Traits, naming_models
from cqreg._support.weighted import pulled_in

_NO_LIMIT = {"left": -np.inf, "right": np.inf}
# Fewer rows than this can all be at their limits by chance.
_TELLING_ROWS = 10
# A limit that is missing in a smaller share of the rows is an ordinary gap in the data.
_NOTABLE_LOSS = 0.02


def read_inputs(
    data: Any,
    subset: Any,
    missing: str,
    options: Options,
    described: Mapping[str, Any],
    traits: Traits,
) -> Setup:
    """`described` has the fields of the specification, with arrays for any of its columns."""
    frame = cols.as_frame(data)
    if described.get("absorb") is not None:
        described = {**described, "absorb": absorb_as_text(described["absorb"], frame)}
    specification, arguments = _specify(frame, described)
    parsed, namespace = parse(specification, frame.columns), caller_namespace()
    if parsed.absorbed and not traits.absorbs:
        dummies = " + ".join(term.label for term in parsed.absorbed)
        raise FormulaError(
            naming_models(f"{BOTH_SPELLINGS} {WHO_ABSORBS}").replace("C(firm)", dummies)
        )
    sample = choose_sample(specification, parsed, frame, arguments, subset, missing, namespace)
    if factors := interacted_exogenous(
        parsed.equation, sample.columns, sample.context, len(sample)
    ):
        specification = replace(specification, interacted=factors)
        parsed = parse(specification, frame.columns)
        sample = choose_sample(specification, parsed, frame, arguments, subset, missing, namespace)
    if parsed.absorbed:
        if specification.absorb is None:
            refuse_instruments(parsed, sample.columns)
        sample = without_singletons(parsed, sample)
    if traits.censoring:
        specification = _settle_limits(specification, parsed, sample, described)
        _check_row_limits(specification, parsed, sample, traits.quantiles)
    rules = options.fit_reads_links, options.dependent_in_first_stage
    return Setup(specification, sample, missing, *rules, Source(frame, data))


def _specify(
    frame: pd.DataFrame, described: Mapping[str, Any]
) -> tuple[Specification, dict[str, pd.Series]]:
    """The specification, and its columns by the names that it gives them."""
    fields, arguments = dict(described), {}
    for argument in ("weights", "left", "right"):
        value = fields.get(argument)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if argument != "weights" and isinstance(value, Real):
            fields[argument] = _fixed_limit(argument, value)
        elif value is not None:
            name = value if isinstance(value, str) else _unused_name(argument, frame)
            fields[argument] = name
            arguments[name] = cols.argument_column(frame, value, argument)
    return Specification(**fields), arguments


def _unused_name(name: str, frame: pd.DataFrame) -> str:
    while cols.has_column(frame, name):
        name += "_"
    return name


def _fixed_limit(argument: str, value: Real) -> float | None:
    if float(value) == _NO_LIMIT[argument]:
        return None
    if isinstance(value, bool) or not np.isfinite(float(value)):
        raise CQRegError(
            f"{argument}={value} is not a censoring point. Give its value, or None for no limit."
        )
    return float(value)


def _settle_limits(
    specification: Specification,
    parsed: ParsedSpecification,
    sample: Sample,
    described: Mapping[str, Any],
) -> Specification:
    """Decide on the default limit at zero, and note the side that the caller left unsaid."""
    left, right = specification.left, specification.right
    if isinstance(right, str) and np.all(cols.as_numbers(sample.columns[right], right) == np.inf):
        right = None
    unsaid = specification.unsaid_limit or ("right" if described["right"] is None else None)
    if is_default(described["left"]) and described["right"] is not None:
        # An infinite limit is no limit, and leaves the default to any outcome that can have it.
        outcome = _outcome(parsed, sample)
        if right is not None or (outcome is not None and outcome.min() < -1e-7 * _spread(outcome)):
            left, unsaid = None, "left"
    return replace(specification, left=left, right=right, unsaid_limit=unsaid)


def _spread(outcome: Array) -> float:
    return float(pulled_in(outcome).std())


def _outcome(parsed: ParsedSpecification, sample: Sample) -> Array | None:
    """None where the outcome is computed later, or has a fault that the design will report."""
    try:
        return evaluate_column(parsed.equation.outcome, sample.columns, sample.context)
    except (CQRegError, KeyError):
        return None


def _check_row_limits(
    specification: Specification, parsed: ParsedSpecification, sample: Sample, quantiles: bool
) -> None:
    """A limit that differs by row is often left blank in rows that are not censored."""
    for side, name in (("left", specification.left), ("right", specification.right)):
        if not isinstance(name, str) or (outcome := _outcome(parsed, sample)) is None:
            continue
        limit = cols.as_numbers(sample.columns[name], name)
        finite = np.isfinite(limit)
        one_side = Limits(limit[finite]) if side == "left" else Limits(None, limit[finite])
        only_censored = finite.any() and np.allclose(
            one_side.margin(outcome[finite]), 0, atol=1e-6 * _spread(outcome)
        )
        fill = f"fill it with {'-' * (side == 'left')}np.inf"
        every_row = naming_models(
            "Quantile models need the limit that each row faced, censored or not. If that is "
            "unknown, only <censoring likelihood> applies"
        )
        lost = counted(sample.lost_only_to.get(name, 0), "row")
        if name in sample.lost_only_to and only_censored:
            advice = (
                f"{every_row}: {fill} there."
                if quantiles
                else f"Where a row is not censored, {fill}."
            )
            raise DataError(
                f"The limit {side}={name!r} is missing in {lost}, and every row that has it is "
                f"censored. {advice}"
            )
        if sample.lost_only_to.get(name, 0) > _NOTABLE_LOSS * len(sample):
            text = (
                f"The limit {side}={name!r} is missing in {lost}, which the sample thus loses. If "
                f"a missing value means no limit, {fill}; otherwise leave them out with subset=."
            )
            warn(SpecificationWarning(text))
        elif quantiles and only_censored and _TELLING_ROWS <= finite.sum() < len(finite):
            text = (
                f"The limit {side}={name!r} is finite only in rows that are censored, so the fit "
                f"selects rows by their outcome and is biased. {every_row}."
            )
            warn(SpecificationWarning(text))


def interacted_exogenous(
    equation: Equation, columns: Columns, context: Mapping[str, object], n: int
) -> tuple[str, ...]:
    """The labels of the exogenous factors that multiply an endogenous variable after the bar.

    There are none if each term there can have a control of its own, as a product of numbers can.
    """
    products = [term for term in equation.endogenous if len(term.factors) > 1]
    factors = dict.fromkeys(factor for term in products for factor in term.factors)
    if not factors:
        return ()
    categorical = {f for f in factors if Outline.of(f, columns, context, n).categorical}
    alone = [factor for factor in factors if Term((factor,)) in equation.endogenous]
    in_instruments = {factor for term in equation.instruments for factor in term.factors}
    if (
        not categorical
        and in_instruments.isdisjoint(alone)
        and _has_enough(equation, columns, context, n)
    ):
        return ()
    known = in_instruments | {
        term.factors[0] for term in equation.written_exogenous if len(term.factors) == 1
    }
    exogenous = [f for f in factors if f in known or (f in categorical and f not in alone)]
    for factor in (f for f in factors if f in categorical and f not in exogenous):
        raise FormulaError(
            f"{factor.label!r} is a factor, and an endogenous variable must be continuous. If it "
            f"is exogenous, add it before the bar, as in 'y ~ x + {factor.label} | ...'."
        )
    if any(
        set(term.factors) <= set(exogenous) and len(exogenous) == len(factors) for term in products
    ):
        return ()
    return tuple(factor.label for factor in exogenous)


def _has_enough(
    equation: Equation, columns: Columns, context: Mapping[str, object], n: int
) -> bool:
    """Whether there may be an instrument for each endogenous term. A call can give several."""
    factors = (factor for term in equation.excluded for factor in term.factors)
    return len(equation.excluded) >= len(equation.endogenous) or any(
        not factor.is_column or Outline.of(factor, columns, context, n).categorical
        for factor in factors
    )
