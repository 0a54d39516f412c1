"""Read ``depvar [varlist] [(endogvars = instruments)] [if] [in] [weight]``, up to the comma."""

import keyword
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from cqreg._errors import FormulaError
from cqreg._stata.expressions import Expression, read_expression
from cqreg._stata.panel import LIST, OPERATOR, Shift, read_shifts
from cqreg._stata.scanner import NAME, Scanner, shown
from cqreg._stata.variables import Variables
from cqreg._support.arrays import Mask

MOST_TERMS = 2_000
MOST_FACTORS = 8
ENDOGENOUS_PART = r"\((?=(?:[^()=]|\([^()=]*\))*=)"
_OPERATORS = rf"(\w(?:\w|{LIST})*)\."
_FACTOR = r"c|i?b?[0-9]{1,9}|i"
_ITEM = rf"(?!(?:if|in)\b|{ENDOGENOUS_PART})[\w*?~(]"
_SHAPE = "depvar [varlist] [(endogvar = instruments)] [if] [in] [weight] [, options]"
_WEIGHT_KINDS = {"aweights": "aw", "pweights": "pw", "fweights": "fw", "weights": "w"}


@dataclass(frozen=True)
class Factor:
    """A variable after an operator such as ``i`` or ``c``, which may be empty.

    Once a list has been read, `name` is that of the column after any `shift`, such as "L.x".
    """

    name: str
    operator: str = ""
    shift: Shift = Shift()


Term = tuple[Factor, ...]


def read_varlist(scanner: Scanner, variables: Variables) -> list[Term]:
    """Read up to whatever cannot belong to a list, such as ``if``, ``=`` or ``(d = z)``."""
    return [
        tuple(Factor(variables.make(f.name, f.shift), f.operator) for f in term)
        for term in _terms(scanner, variables)
    ]


def _terms(scanner: Scanner, variables: Variables) -> list[Term]:
    terms: list[Term] = []
    while scanner.peek(_ITEM):
        terms += _interaction(scanner, variables)
        _require_few(len(terms))
    return terms


def _interaction(scanner: Scanner, variables: Variables) -> list[Term]:
    """``a#b##c`` is ``(a#b)##c``, and ``a##b#c`` is ``a##(b#c)``."""
    terms: list[Term] = []
    while True:
        part = _operand(scanner, variables)
        while scanner.take("#(?!#)"):
            part = _crossed(part, _operand(scanner, variables))
        terms = [*_as_factors(terms + part), *_crossed(terms, part)] if terms else part
        if not scanner.take("##"):
            return terms


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    _require_few(len(left) * len(right))
    terms = _as_factors(a + b for a, b in product(left, right))
    if any(len(term) > MOST_FACTORS for term in terms):
        raise FormulaError(
            f"An interaction has over {MOST_FACTORS} variables, which is the limit. Compute it as "
            "a column beforehand."
        )
    return terms


def _as_factors(terms: Iterable[Term]) -> list[Term]:
    """In an interaction, a variable without an operator is categorical."""
    return _applied("i", terms)


def _applied(operator: str, terms: Iterable[Term]) -> list[Term]:
    return [tuple(replace(f, operator=f.operator or operator) for f in term) for term in terms]


def _operators(scanner: Scanner) -> tuple[str, str]:
    """The factor operator and the time-series ones, in any of the spellings iL., i.L. and L.i."""
    factor = shifts = ""
    while prefix := scanner.take(_OPERATORS):
        parts = re.fullmatch(rf"({_FACTOR})?((?:{OPERATOR})*)({_FACTOR})?", prefix[1])
        if parts is None or sum(map(bool, (factor, parts[1], parts[5]))) > 1:
            raise FormulaError(
                f"The operator {shown(prefix[0])} is not supported; i., c., ib2., 2., L., F., D. "
                "and S. are."
            )
        factor, shifts = factor or parts[1] or parts[5] or "", shifts + parts[2]
    return factor, shifts


def _operand(scanner: Scanner, variables: Variables) -> list[Term]:
    operator, shifts = _operators(scanner)
    start, crossed = scanner.position, scanner.text.endswith("#", 0, scanner.position)
    if scanner.take(r"\("):
        with scanner.nested():
            terms = _terms(scanner, variables)
        if not terms:
            scanner.fail("a variable")
        scanner.expect(r"\)", "a variable or a closing bracket")
        if not (operator or shifts or crossed or scanner.peek("#")):
            raise FormulaError(
                f"{shown(scanner.since(start))} has no '='. Write the endogenous variable and its "
                "instruments as (d = z), and regressors without brackets."
            )
    elif ends := scanner.take(rf"({NAME})\s*-\s*({NAME})"):
        terms = [(Factor(name),) for name in variables.between(ends[1], ends[2])]
    else:
        pattern = scanner.expect(r"(?!~ )[\w*?~]+", "a variable, as in cqiv y x1 x2 (d = z)")[0]
        if scanner.peek(rf"(?<=\w)(?!{ENDOGENOUS_PART})\("):
            raise FormulaError(
                f"{shown(pattern + '(...)')} cannot stand among the variables. If it is an option, "
                "put a comma before the options. If it is a function, compute a column beforehand."
            )
        terms = [(Factor(name),) for name in variables.matching(pattern)]
    each = read_shifts(shifts)
    _require_few(len(terms) * len(each))
    shifted = (tuple(replace(f, shift=f.shift * s) for f in term) for term in terms for s in each)
    return _applied(operator, shifted)


def _require_few(count: int) -> None:
    if count > MOST_TERMS:
        raise FormulaError(
            f"A variable list expands to more than {MOST_TERMS:,} terms, which is the limit. "
            "Write out the interactions that you need."
        )


def plain_names(terms: list[Term], role: str) -> list[str]:
    if any(len(term) > 1 or term[0].operator not in ("", "c") for term in terms):
        raise FormulaError(
            f"{role} must be a plain variable, without i. or #. Functions of the endogenous "
            "variable, such as c.d#c.d, go among the regressors."
        )
    return [term[0].name for term in terms]


def formula_terms(terms: list[Term], variables: Variables) -> list[str]:
    """Each distinct term in a formula's spelling. A base level holds wherever its variable is."""
    factors = dict.fromkeys(factor for term in terms for factor in term)
    for factor in factors:
        _check_type(factor, variables.column(factor.name))
    bases: dict[str, str] = {}
    for factor in factors:
        base = factor.operator.partition("b")[2]
        if base and bases.setdefault(factor.name, base) != base:
            raise FormulaError(f"{factor.name!r} is given two base levels. Choose one.")
    return list(dict.fromkeys(_spelt(term, bases) for term in terms))


def quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _spelt(term: Term, bases: dict[str, str]) -> str:
    powers = Counter(factor.name for factor in term if factor.operator in ("", "c"))

    def spelt(factor: Factor) -> str:
        name, level = quoted(factor.name), factor.operator.removeprefix("i")
        if factor.operator in ("", "c"):
            return name if powers[factor.name] == 1 else f"I({name}**{powers[factor.name]})"
        if level.isdigit():
            return f"I({name} == {int(level)})"
        base = bases.get(factor.name)
        return f"C({name}, Treatment({int(base)}))" if base else f"C({name})"

    return ":".join(dict.fromkeys(map(spelt, term)))


def _check_type(factor: Factor, column: pd.Series) -> None:
    """A formula would make dummies of text unasked, and of every value of a measurement."""
    name, values = factor.name, pd.Series(column.dropna().unique())
    if factor.operator in ("", "c"):
        words = values.dtype.kind == "O" and pd.to_numeric(values, errors="coerce").isna().all()
        if isinstance(column.dtype, pd.CategoricalDtype) or (words and len(values)):
            raise FormulaError(
                f"{name!r} holds text or categories, not numbers. Write i.{name} for dummies, or "
                "convert it. cqreg.read_data keeps the codes behind value labels."
            )
    elif values.dtype.kind == "f" and (values != values.round()).any():
        raise FormulaError(
            f"{name!r} holds fractions, so it cannot be a factor variable. Write c.{name}: in an "
            "interaction, a variable without c. is taken as categorical."
        )
    elif (level := factor.operator.lstrip("ib")) and int(level) not in values.tolist():
        raise FormulaError(
            f"{factor.operator}.{name} names the level {level}, which {name!r} never takes. "
            "Choose one of its values."
        )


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
