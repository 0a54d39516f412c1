"""The absorbed factors of a formula: columns, or their combinations, with an effect a level."""

from __future__ import annotations

import re
from dataclasses import replace

from cqreg._errors import FormulaError
from cqreg._formula.syntax import Token, join, split, tokenize, unalias, written
from cqreg._formula.terms import Factor, Term, parse_terms

BOTH_SPELLINGS = (
    "A '|' part without '~' names factors to absorb, as in 'y ~ x | firm + year'. Instruments are "
    "written 'y ~ x | d ~ z', where d is the endogenous variable."
)
WHO_ABSORBS = (
    "Only <absorbs> absorb factors. In other models, write C(firm) for a factor's dummies."
)


def absorbs(formula: object, absorb: object) -> bool:
    return absorb is not None or (isinstance(formula, str) and bool(split(formula).absorbed))


def parse_absorbed(text: str | list[Token]) -> tuple[Term, ...]:
    """Each term as a product of `C(column)`. fixest's ``a^b`` and Stata's ``a#b`` are ``a:b``."""
    tokens = tokenize(text) if isinstance(text, str) else text
    tokens = [replace(t, text=":") if t.text == "^" and not t.in_code else t for t in tokens]
    text = re.sub(r"(?<![\w.])i\.", "", join(tokens)).replace("##", "*").replace("#", ":")
    for term in re.split(r"\+(?![^\[(]*[\])])", text):
        _refuse_slopes(term)
    terms = parse_terms(unalias(text, quotes=True), "absorb").terms
    if not terms:
        raise FormulaError("No factor is named to absorb. Write one or more, as 'firm + year'.")
    return tuple(dict.fromkeys(Term(tuple(map(_as_levels, term.factors))) for term in terms))


def _refuse_slopes(term: str) -> None:
    """fixest's ``a[x]`` and Stata's ``a##c.x`` have effects too; ``a[[x]]`` and ``a#c.x`` not."""
    head, _, inside = term.partition("[")
    parts = re.split("[:*]", head)
    slopes = [":".join(part[2:] for part in parts if part.startswith("c."))]
    slopes = [slope for slope in (*slopes, *re.split("[,+]", inside.strip("[]"))) if slope]
    factors = [part for part in parts if not part.startswith("c.")]
    if slopes and factors and all(map(str.isidentifier, factors)):
        cells = ":".join(f"C({name})" for name in factors)
        has_effects = "*" in head or (inside and not inside.startswith("["))
        advice = f"Absorb {'^'.join(factors)} in its place" if has_effects else "Take it out"
        raise FormulaError(
            unalias(
                f"A slope on {slopes[0]} for each level of {':'.join(factors)} cannot be absorbed. "
                f"{advice}, and add {' + '.join(f'{cells}:{x}' for x in slopes)} to the "
                "regressors: that is the same model.",
                quotes=True,
            )
        )


def _as_levels(factor: Factor) -> Factor:
    name = factor.label if factor.is_column else factor.categorised
    if name is None:
        raise FormulaError(
            f"{factor.label!r} is not a column, so it cannot be absorbed. If its values are "
            f"levels, make a column of them first. {BOTH_SPELLINGS}"
        )
    return parse_terms(f"C({written(name)})", "absorb").terms[0].factors[0]


def label_of(term: Term) -> str:
    return ":".join(term.names)
