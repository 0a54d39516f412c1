"""What the user asked for, as text and numbers that can be saved and evaluated again."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from cqreg._errors import FormulaError
from cqreg._formula.syntax import alias, join, split, tokenize, unalias
from cqreg._formula.terms import (
    BOTH_SPELLINGS,
    WHO_ABSORBS,
    Equation,
    Factor,
    Term,
    TermList,
    names_in,
    parse_absorbed,
    parse_equation,
    parse_expression,
    parse_terms,
    unique,
)
from cqreg._support.traits import naming_models

# A formula, or for a model built from arrays, the column names in each role.
Description: TypeAlias = str | Mapping[str, Any]
# A number, a column's name, or None.
Limit: TypeAlias = float | str | None

CONTROL_KINDS = ("vhat", "vrank", "vresid")


@dataclass(frozen=True)
class Specification:
    formula: Description
    selection: Description | None = None
    weights: str | None = None
    left: Limit = None
    right: Limit = None
    first_stage_exog: str | None = None
    control: str | None = None
    selector: str | None = None
    derived: Mapping[str, str] | None = None
    # The exogenous factors of products after the bar, which the data shows to be such.
    interacted: tuple[str, ...] = ()
    # "left" or "right", if the caller neither gave that limit nor said that there is none.
    unsaid_limit: str | None = None
    absorb: str | None = None


@dataclass(frozen=True)
class ParsedSpecification:
    """`control_names` has the names of vhat, vrank and vresid for each endogenous variable."""

    equation: Equation
    selection: Equation | None
    first_stage_exog: TermList | None
    control: TermList
    selector: TermList | None
    derived: dict[str, Term] | None
    control_names: tuple[tuple[str, ...], ...]
    absorbed: tuple[Term, ...] = ()

    @property
    def reserved(self) -> frozenset[str]:
        return frozenset(name for names in self.control_names for name in names)

    @property
    def extra_terms(self) -> tuple[Term, ...]:
        """The terms of `control`, `first_stage_exog` and `selector`."""
        lists = filter(None, (self.control, self.first_stage_exog, self.selector))
        return tuple(term for listed in lists for term in listed.terms)

    @property
    def terms(self) -> tuple[Term, ...]:
        """Every term of every formula."""
        equations = filter(None, (self.equation, self.selection))
        terms = (term for equation in equations for term in equation.terms)
        return (*terms, *self.extra_terms, *self.absorbed, *(self.derived or {}).values())

    def names_behind(self, terms: Iterable[Term]) -> tuple[str, ...]:
        """The names that terms read, and those that `derived` computes them from."""
        names, derived = list(names_in(terms)), self.derived or {}
        for name in names:
            if name in derived:
                names += [source for source in derived[name].names if source not in names]
        return unique(names)


def parse(specification: Specification, columns: Container[str] = ()) -> ParsedSpecification:
    """`columns` are the data's names, which `vresid` gives way to."""
    equation = _equation(specification.formula)
    if specification.interacted:
        equation = with_one_control(equation, specification.interacted)
    kinds = _control_kinds(specification, equation, columns)
    names = _control_names(equation.endogenous, kinds)
    selection = _selection(specification.selection)
    if selection and selection.endogenous:
        raise FormulaError(
            "Selection equations take no '| endogenous ~ instruments' part. Write the instruments "
            "there in place of the endogenous variable."
        )

    def optional(argument: str) -> TermList | None:
        text = getattr(specification, argument)
        if text is None:
            return None
        if not isinstance(text, str):
            raise FormulaError(
                f"{argument} must be terms written as text, such as 'a + b'; "
                f"got {type(text).__name__}."
            )
        return parse_terms(_for_each_control(text, names, kinds), argument)

    first_stage_exog, control, selector = map(optional, ("first_stage_exog", "control", "selector"))
    if not equation.endogenous:
        _refuse_first_stage_options(first_stage_exog, control)
        control = None
    if selector == TermList():
        raise FormulaError("selector has no regressors. Name some, as in 'a + b', or leave it out.")
    derived = _derived(specification.derived)
    parsed = ParsedSpecification(
        equation, selection, first_stage_exog, control or TermList(), selector, derived, names
    )
    parsed = replace(parsed, absorbed=_absorbed(specification))
    if derived:
        used = parsed.names_behind(replace(parsed, derived=None).terms)
        parsed = replace(parsed, derived={k: term for k, term in derived.items() if k in used})
    _refuse_control_names(parsed)
    return parsed


def _absorbed(specification: Specification) -> tuple[Term, ...]:
    formula, selection = specification.formula, specification.selection
    if isinstance(selection, str) and split(selection).absorbed:
        raise FormulaError(naming_models(f"selection takes no '|' part. {WHO_ABSORBS}"))
    after_bar = split(formula).absorbed if isinstance(formula, str) else []
    if specification.absorb is None:
        return parse_absorbed(after_bar) if after_bar else ()
    if after_bar:
        raise FormulaError(
            f"Both absorb= and the formula name factors to absorb: use one. {BOTH_SPELLINGS}"
        )
    return parse_absorbed(specification.absorb)


def _selection(description: Description | None) -> Equation | None:
    if description is None:
        return None
    if not isinstance(description, str | Mapping) or (
        isinstance(description, str) and "~" not in description
    ):
        raise FormulaError(
            "selection must be a formula with the 0/1 variable on its left, such as "
            "'inlf ~ educ + age + kidslt6'."
        )
    return _equation(description)


def _derived(derived: object) -> dict[str, Term] | None:
    if derived is None:
        return None
    if not isinstance(derived, Mapping) or not all(
        isinstance(text, str) for pair in derived.items() for text in pair
    ):
        raise FormulaError("derived must be a dict of text, such as {'logexp2': 'logexp**2'}.")
    return {name: parse_expression(expression) for name, expression in derived.items()}


def _refuse_first_stage_options(exog: TermList | None, control: TermList | None) -> None:
    """With nothing endogenous a control term has nothing to do, but other terms would be lost."""
    if exog is not None:
        raise FormulaError("first_stage_exog needs a formula with a '| d ~ z' part.")
    for term in control.terms if control else ():
        if not set(term.names) & set(CONTROL_KINDS):
            raise FormulaError(
                "control sets the terms that correct for endogeneity, and the formula has no "
                f"'| d ~ z' part. To control for {term.label!r}, add it to the formula."
            )


def _refuse_control_names(parsed: ParsedSpecification) -> None:
    elsewhere = replace(parsed, control=TermList(), selector=None)
    for name in names_in(elsewhere.terms):
        if name in parsed.reserved:
            raise FormulaError(
                f"{name!r} is the name of cqreg's own control variable. Put control terms in "
                "control=; if the data has a column of that name, rename it."
            )


def _equation(description: Description) -> Equation:
    if not (isinstance(description, Mapping) and "outcome" in description):
        return parse_equation(description)

    def terms(role: str) -> tuple[Term, ...]:
        return tuple(Term.column(name) for name in description.get(role, ()))

    outcome = Term.column(description["outcome"])
    return Equation(outcome, False, terms("exogenous"), terms("endogenous"), terms("instruments"))


def _control_kinds(
    specification: Specification, equation: Equation, columns: Container[str]
) -> tuple[str, ...]:
    """Where a formula reads a column called vresid, as released programs may, ours is vresid_."""
    options = specification.first_stage_exog, specification.control, specification.selector
    read = set(names_in(equation.terms))
    read.update(name for name in re.findall(r"\w+", f"{options}") if name in columns)
    own = {"vresid", *(f"vresid_{term.label}" for term in equation.endogenous)}
    return (*CONTROL_KINDS[:2], "vresid_") if own & read else CONTROL_KINDS


def _control_names(
    endogenous: tuple[Term, ...], kinds: tuple[str, ...]
) -> tuple[tuple[str, ...], ...]:
    if len(endogenous) == 1:
        return (kinds,)
    return tuple(tuple(f"{kind}_{term.label}" for kind in kinds) for term in endogenous)


def _for_each_control(
    formula: str, names: tuple[tuple[str, ...], ...], kinds: tuple[str, ...]
) -> str:
    """With several endogenous variables, a bare `vhat`, `vrank` or `vresid` stands for each."""
    if formula == "vhat" and names:
        return "+".join(f"`{own[0]}`" for own in names)
    text = join(tokenize(formula))
    if len(names) > 1 and re.search(rf"\b({'|'.join(kinds)})\b", text):
        copies = []
        for own in names:
            copy = text.removeprefix("~")
            for kind, name in zip(kinds, own, strict=True):
                copy = re.sub(rf"\b{kind}\b", alias(name, quoted=not name.isidentifier()), copy)
            copies.append(copy)
        return unalias("+".join(copies), quotes=True)
    return formula


def with_one_control(equation: Equation, exogenous: tuple[str, ...]) -> Equation:
    """Read ``y ~ w | d * f ~ z * f`` as ``y ~ w + f + d:f | d ~ z * f``, if f is `exogenous`."""

    def rest(term: Term) -> tuple[Factor, ...]:
        return tuple(factor for factor in term.factors if factor.label not in exogenous)

    endogenous = tuple(dict.fromkeys(Term(rest(t)) for t in equation.endogenous if rest(t)))
    terms = dict.fromkeys(equation.written_exogenous + equation.endogenous)
    before = sorted((t for t in terms if t not in endogenous), key=lambda t: len(t.factors))
    return Equation(
        equation.outcome, equation.intercept, tuple(before), endogenous, equation.instruments
    )
