"""Formulas that formulaic would misread silently, or expand without end."""

import re
from dataclasses import dataclass

from cqreg._errors import FormulaError
from cqreg._formula.syntax import Token, join, unalias

MOST_TERMS = 20_000
MOST_FACTORS = 40
OPERATORS = ("+", "-", "*", "/", ":", "**", "^", "%in%")
LAG_ADVICE = (
    "A formula knows neither the order of time nor where a panel's units end. Make the column "
    "first, as in data['x_lag'] = data.sort_values('year').groupby('id')['x'].shift(); rows "
    "without it are then dropped."
)
_STATA_NAME = re.compile(r"(?:(c|i|i?b(\d+))\.)?(\w+)")
_BRACKETS = tuple("()[]{}")


def refuse_stray_marks(tokens: list[Token]) -> None:
    """Say what to write for the spellings of other languages, and for awkward names."""
    for k, (token, following) in enumerate(zip(tokens, [*tokens[1:], None], strict=False)):
        if token.in_code:
            continue
        if token.text == ".":
            raise FormulaError("'.' cannot stand for all other columns. Name each: 'y ~ a + b'.")
        if token.text == "#":
            raise FormulaError(_stata_product(join(tokens[max(k - 1, 0) :])))
        if token.text == "as.factor":
            raise FormulaError("For R's as.factor(a), write C(a).")
        if not _is_operand(token) and token.text not in OPERATORS + _BRACKETS:
            raise FormulaError(
                f"The formula has a {token.text!r} between its terms. Join terms with '+', wrap a "
                "condition in I(), as in I(age > 30), and put an awkward name in back quotes."
            )
        if following and _is_operand(token) and _is_operand(following):
            first, second = (unalias(part.text, quotes=True) for part in (token, following))
            raise FormulaError(
                f"The formula has nothing between {first!r} and {second!r}. Join terms with '+', "
                "and put a name that has spaces in back quotes, as in `hourly wage`."
            )


def _stata_product(text: str) -> str:
    """In a product, Stata takes a variable without 'c.' for a factor."""
    product = re.match(r"[\w.]+(##?[\w.]+)+", text)
    parts = [_STATA_NAME.fullmatch(part) for part in re.split("#+", product[0])] if product else []
    if not (product and all(parts)):
        return "For Stata's a#c.x write C(a):x, for a##b write C(a)*C(b), and for c.x#c.x, I(x**2)."
    names = [
        name if kind == "c" else f"C({name}, contr.treatment({base}))" if base else f"C({name})"
        for kind, base, name in (part.groups() for part in parts if part)
    ]
    marks = ["", *(":*"[len(mark) - 1] for mark in re.findall("#+", product[0]))]
    ours = "".join(mark + name for mark, name in zip(marks, names, strict=True))
    for name in (name for name in names if names.count(name) > 1 and "(" not in name):
        # A formula's x:x is x itself.
        powers = [name, *(f"I({name}**{k})" for k in range(2, names.count(name) + 1))]
        power = f"({' + '.join(powers)})" if "*" in marks else powers[-1]
        ours = (marks[-1]).join(dict.fromkeys(power if each == name else each for each in names))
    return unalias(f"For Stata's {product[0]}, write {ours}.", quotes=True)


def _is_operand(token: Token) -> bool:
    return token.is_string or token.text[0].isalnum() or token.text[0] in "_."


def refuse_powers(tokens: list[Token]) -> None:
    """`x**2` would mean `x`, and `I(x^2)` is Python's exclusive or."""
    for k, token in enumerate(tokens[:-1]):
        if k == 0 or token.text not in ("^", "**"):
            continue
        power = tokens[k + 1].text
        if token.in_code and (token.text == "**" or not power[0].isdigit()):
            continue
        base = tokens[_operand_start(tokens, k - 1) : k]
        if not token.in_code and any(part.text == "+" and not part.in_code for part in base):
            continue
        shown = unalias(join(base), quotes=True)
        raise FormulaError(
            f"{shown}{token.text}{power} is not a power in a formula. Write I({shown}**{power})."
        )


def _operand_start(tokens: list[Token], end: int) -> int:
    """Where the name, call or bracket that ends at `end` begins."""
    if tokens[end].text not in (")", "]", "}"):
        return end
    start = next(k for k in reversed(range(end)) if tokens[k].depth == tokens[end].depth)
    called = tokens[end].in_code and start > 0 and tokens[start - 1].text[-1].isalnum()
    return start - called


@dataclass
class _Expansion:
    """An upper bound on the terms within one pair of brackets, as far as it has been read."""

    added: float = 0.0
    crossed: float = 0.0
    operand: float = 1.0
    factors: int = 1

    @property
    def total(self) -> float:
        return self.added + (self.crossed + 1) * (self.operand + 1) - 1


def refuse_explosion(tokens: list[Token]) -> None:
    """Bound the number of terms that products and powers give, before expanding them."""
    levels = [_Expansion()]
    marks = [token.text for token in tokens if not token.in_code]
    for k, mark in enumerate(marks):
        level = levels[-1]
        if mark == "(" and (k == 0 or not marks[k - 1][-1].isalnum()):
            levels.append(_Expansion())
        elif mark == ")" and len(levels) > 1:
            levels.pop()
            levels[-1].operand *= level.total
        elif mark in ("+", "-"):
            levels[-1] = _Expansion(added=level.total)
        elif mark == ":":
            level.factors += 1
            if level.factors > MOST_FACTORS:
                raise FormulaError(f"An interaction has over {MOST_FACTORS} factors. Use fewer.")
        elif mark in ("*", "/", "%in%"):
            levels[-1] = _Expansion(level.added, crossed=level.total - level.added)
        elif mark in ("**", "^"):
            power = "".join(marks[k + 1 : k + 2])
            if power not in tuple("123456789"):
                raise FormulaError("A power of a sum of terms must be a number from 1 to 9.")
            level.operand **= int(power)
        if levels[-1].total > MOST_TERMS:
            raise FormulaError(
                f"The formula expands to more than {MOST_TERMS:,} terms. "
                "Write out the interactions that you need."
            )
