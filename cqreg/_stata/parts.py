"""Read ``depvar [varlist] [(endogvars = instruments)] [if] [in] [weight]``, up to the comma."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cqreg._errors import FormulaError
from cqreg._stata.expressions import Expression, read_expression
from cqreg._stata.scanner import NAME, Scanner, shown
from cqreg._stata.variables import Variables
from cqreg._stata.varlist import (
    ENDOGENOUS_PART,
    Term,
    formula_terms,
    plain_names,
    quoted,
    read_varlist,
)
from cqreg._support.arrays import Mask

_SHAPE = "depvar [varlist] [(endogvar = instruments)] [if] [in] [weight] [, options]"
_WEIGHT_KINDS = {"aweights": "aw", "pweights": "pw", "fweights": "fw", "weights": "w"}


@dataclass(frozen=True)
class Parts:
    """The three lists are in a formula's spelling, and `names` has the columns behind them.

    `rows` count from 1. `weight_kind` is the abbreviation, such as ``"pw"``, or empty.
    `required` are conditions that keep out the rows where an omitted variable is missing.
    """

    variables: Variables
    outcome: str
    regressors: list[str]
    endogenous: list[str]
    instruments: list[str]
    names: list[str]
    condition: Expression | None
    rows: tuple[int, int] | None
    weights: Expression | None
    weight_kind: str
    required: tuple[str, ...] = ()

    def formula(self, *, constant: bool = True) -> str:
        formula = f"{quoted(self.outcome)} ~ {summed(self.regressors, constant=constant)}"
        if not self.endogenous:
            return formula
        return f"{formula} | {summed(self.endogenous)} ~ {summed(self.instruments)}"

    def chosen(self) -> Mask:
        """The rows that pass ``if`` and ``in``."""
        keep = np.ones(len(self.variables.frame), bool)
        if self.condition:
            keep &= self.condition.values.to_numpy() != 0
        if self.rows:
            keep[: self.rows[0] - 1] = keep[self.rows[1] :] = False
        return keep

    def sample(self, others: Iterable[str | None]) -> Mask:
        """Those of them that have weight, and a value in these and the `others` columns."""
        keep = self.chosen()
        for name in filter(None, (*self.names, *others)):
            keep &= self.variables.column(name).notna().to_numpy()
        if self.weights:
            keep &= self.weights.values.to_numpy() > 0
        return keep


def summed(terms: list[str], *, constant: bool = True) -> str:
    if constant:
        return " + ".join(terms) or "1"
    if any(part.startswith("C(") for term in terms for part in term.split(":")):
        raise FormulaError(
            "noconstant is not supported with i. variables: Stata then leaves out a level that a "
            "formula would keep. Name each level that you want, as in 2.g 3.g."
        )
    return " + ".join(["0", *terms])


def read_parts(scanner: Scanner, variables: Variables, *, discrete: bool) -> Parts:
    """With `discrete`, an endogenous variable may be a factor."""
    terms = read_varlist(scanner, variables)
    if not terms:
        scanner.fail(f"the dependent variable, as in {_SHAPE}")
    if len(terms) == 1 and scanner.take("="):
        terms += read_varlist(scanner, variables)
    endogenous, instruments = _read_endogenous_part(scanner, variables)
    terms += read_varlist(scanner, variables)

    condition = rows = weights = None
    weight_kind = ""
    while not (scanner.done or scanner.take(",")):
        if condition is None and scanner.take(r"if\b"):
            condition = read_expression(scanner, variables)
        elif rows is None and scanner.take(r"in\b"):
            rows = _read_rows(scanner, len(variables.frame))
        elif weights is None and scanner.take(r"\["):
            weights, weight_kind = _read_weights(scanner, variables)
        else:
            scanner.fail(f"a comma before any options. The parts are {_SHAPE}, each once")

    (outcome,) = plain_names(terms[:1], "The dependent variable")
    if not discrete:
        plain_names(endogenous, "The endogenous variable")
    factors = (factor for term in terms + endogenous + instruments for factor in term)
    return Parts(
        variables,
        outcome,
        formula_terms(terms[1:], variables),
        formula_terms(endogenous, variables),
        formula_terms(instruments, variables),
        list(dict.fromkeys(factor.name for factor in factors)),
        condition,
        rows,
        weights,
        weight_kind,
    )


def _read_endogenous_part(scanner: Scanner, variables: Variables) -> tuple[list[Term], list[Term]]:
    if not scanner.take(ENDOGENOUS_PART):
        return [], []
    endogenous = read_varlist(scanner, variables)
    if not endogenous or not scanner.take("="):
        scanner.fail("the endogenous variable and =, as in (d = z)")
    instruments = read_varlist(scanner, variables)
    if not instruments or not scanner.take(r"\)"):
        scanner.fail("instruments and a closing bracket, as in (d = z)")
    return endogenous, instruments


def _read_rows(scanner: Scanner, n: int) -> tuple[int, int]:
    """``f`` and ``l`` are the first and last rows, and negative numbers count from the end."""

    def row() -> int:
        text = scanner.expect(r"(?:-?[0-9]{1,18}|[fFlL])\b", "row numbers, as in 1/100")[0].lower()
        position = int({"f": "1", "l": "-1"}.get(text, text))
        return position + n + 1 if position < 0 else position

    start, first = scanner.position, row()
    last = row() if scanner.take("/") else first
    if not 1 <= first <= last <= n:
        raise FormulaError(
            f"'in {scanner.since(start)}' is not a range of the data's rows, which run from 1 to "
            f"{n}. Write the first row and then the last, as in 'in 1/{n}'."
        )
    return first, last


def _read_weights(scanner: Scanner, variables: Variables) -> tuple[Expression, str]:
    typed = scanner.expect(rf"({NAME})\s*=", "weights, as in [pweight = w]")[1]
    meant = (
        s for name, s in _WEIGHT_KINDS.items() if name.startswith(typed) and typed.startswith(s)
    )
    if (kind := next(meant, None)) is None:
        raise FormulaError(
            f"Weights of the kind {shown(typed)} are not supported. Use pweight for sampling "
            "weights, fweight for counts, or aweight."
        )
    weights = read_expression(scanner, variables)
    scanner.expect(r"\]", "the ] that closes the weights")
    return weights, kind
