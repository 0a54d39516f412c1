"""Read Stata's variable lists, with their factor operators, into the terms of a formula."""

import keyword
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import pandas as pd

from cqreg._errors import FormulaError
from cqreg._stata.panel import LIST, OPERATOR, Shift, read_shifts
from cqreg._stata.scanner import NAME, Scanner, shown
from cqreg._stata.variables import Variables

MOST_TERMS = 2_000
MOST_FACTORS = 8

ENDOGENOUS_PART = r"\((?=(?:[^()=]|\([^()=]*\))*=)"
_OPERATORS = rf"(\w(?:\w|{LIST})*)\."
_FACTOR = r"c|i?b?[0-9]{1,9}|i"
_ITEM = rf"(?!(?:if|in)\b|{ENDOGENOUS_PART})[\w*?~(]"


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
