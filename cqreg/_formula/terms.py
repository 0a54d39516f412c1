"""The terms of a formula, and the variables that each one reads.

formulaic's parser is made to read a long sum in linear time. Its own '+' and '-' copy all the terms
so far. Those here change their left side in place, which is safe because each part of a formula is
used once.
"""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator

from cqreg._errors import FormulaError
from cqreg._formula.pitfalls import OPERATORS, refuse_explosion, refuse_powers, refuse_stray_marks
from cqreg._formula.syntax import Token, alias, join, split, tokenize, unalias, written

# The function through which expressions pass what they add or subtract.
AS_NUMBER = "_as_number"
# The function through which they call the method fillna.
FILLED = "_filled"
_HIDDEN_STRING = re.compile(r"_s((?:[0-9a-f]{2})+)_x")
BOTH_SPELLINGS = (
    "A '|' part without '~' names factors to absorb, as in 'y ~ x | firm + year'. Instruments are "
    "written 'y ~ x | d ~ z', where d is the endogenous variable."
)
WHO_ABSORBS = (
    "Only <absorbs> absorb factors. In other models, write C(firm) for a factor's dummies."
)


def _add(left: Any, right: Any) -> Any:
    left.values.update(dict.fromkeys(right))
    return left


def _remove(left: Any, right: Any) -> Any:
    for term in right:
        left.values.pop(term, None)
    return left


class _Resolver(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Operator]:
        sums = [
            Operator(mark, arity=2, precedence=100, associativity="left", to_terms=combine)
            for mark, combine in (("+", _add), ("-", _remove))
        ]
        return sums + [o for o in super().operators if o.arity != 2 or o.symbol not in ("+", "-")]


PARSER = DefaultFormulaParser(operator_resolver=_Resolver())


@dataclass(frozen=True)
class Factor:
    """A column or a Python expression. `code` calls each of `names` by its alias."""

    code: str
    label: str = field(compare=False)
    names: tuple[str, ...] = field(compare=False)
    functions: tuple[str, ...] = field(default=(), compare=False)
    categorised: str | None = field(default=None, compare=False)

    @classmethod
    def column(cls, name: str) -> Factor:
        return cls(alias(name), name, (name,))

    @property
    def is_column(self) -> bool:
        return self.names == (self.label,)


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors, in any order."""

    factors: tuple[Factor, ...]

    @classmethod
    def column(cls, name: str) -> Term:
        return cls((Factor.column(name),))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and set(self.factors) == set(other.factors)

    def __hash__(self) -> int:
        return hash(frozenset(self.factors))

    @cached_property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return unique(name for factor in self.factors for name in factor.names)

    @property
    def is_column(self) -> bool:
        return len(self.factors) == 1 and self.factors[0].is_column


@dataclass(frozen=True)
class TermList:
    terms: tuple[Term, ...] = ()
    intercept: bool = False


@dataclass(frozen=True)
class Equation:
    """A model formula. No term is in two of `exogenous`, `endogenous` and `excluded`.

    `written_exogenous` has the terms before the bar, with any that are repeated after it.
    """

    outcome: Term
    intercept: bool
    exogenous: tuple[Term, ...]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    written_exogenous: tuple[Term, ...] = field(default=(), compare=False)

    @cached_property
    def excluded(self) -> tuple[Term, ...]:
        exogenous = set(self.exogenous)
        return tuple(term for term in self.instruments if term not in exogenous)

    @property
    def regressors(self) -> tuple[Term, ...]:
        return self.exogenous + self.endogenous

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.outcome, *self.regressors, *self.instruments)


def unique(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def names_in(terms: Iterable[Term]) -> tuple[str, ...]:
    return unique(name for term in terms for name in term.names)


def label_columns(terms: Iterable[Term]) -> set[str]:
    """Columns used as categories, text or in logic. Other integers become floats: they overflow."""
    labels: set[str] = set()
    for factor in (factor for term in terms for factor in term.factors if not factor.is_column):
        nodes = ast.walk(ast.parse(factor.code))
        logic = any(isinstance(node, ast.BitOr | ast.BitAnd) for node in nodes)
        if logic or "C" in factor.functions or "to_numeric(" in factor.code:
            labels.update(factor.names)
    return labels


def parse_equation(formula: object) -> Equation:
    parts = split(formula)
    outcome, exogenous = _parse(parts.outcome), _parse(parts.exogenous)
    if len(outcome.terms) != 1 or any(_is_operator(token) for token in parts.outcome):
        raise FormulaError(
            "The left of '~' must be one outcome. Wrap arithmetic in I(), as in 'I(y - c) ~ x'."
        )
    endogenous, instruments = _parse(parts.endogenous).terms, _parse(parts.instruments).terms
    if parts.endogenous and not endogenous:
        raise FormulaError("The formula names no endogenous variable between '|' and '~'.")
    repeated = set(endogenous)
    left = tuple(term for term in exogenous.terms if term not in repeated)
    return Equation(
        outcome.terms[0], exogenous.intercept, left, endogenous, instruments, exogenous.terms
    )


def parse_terms(formula: str, argument: str) -> TermList:
    """Read the right-hand-side formula given as `argument`."""
    tokens = tokenize(formula)
    if tokens and tokens[0].text == "~":
        tokens = tokens[1:]
    if any(token.text in ("~", "|") and not token.in_code for token in tokens):
        raise FormulaError(f"{argument} takes terms only, such as 'a + b', with no '~' or '|'.")
    return _parse(tokens)


def parse_expression(expression: str) -> Term:
    """Read Python arithmetic on columns, such as `logexp**2`."""
    if not tokenize(expression):  # Alone first, so that its brackets must balance.
        raise FormulaError("derived has an empty expression. Write one such as 'logexp**2'.")
    return _parse(tokenize(f"I({expression})")).terms[0]


def _is_operator(token: Token) -> bool:
    return not token.in_code and token.text in OPERATORS


def _parse(tokens: list[Token]) -> TermList:
    refuse_stray_marks(tokens)
    refuse_powers(tokens)
    refuse_explosion(tokens)
    return _parse_text(join(list(map(_hide_string, tokens)))) if tokens else TermList((), True)


def _hide_string(token: Token) -> Token:
    """formulaic takes the brackets in a string such as '[20, 30)' for the formula's own."""
    if not (token.in_code and token.is_string):
        return token
    return replace(token, text=f"_s{token.text.encode(errors='replace').hex()}_x")


def _show_strings(text: str) -> str:
    return _HIDDEN_STRING.sub(lambda match: bytes.fromhex(match[1]).decode(errors="replace"), text)


@lru_cache(maxsize=64)
def _parse_text(text: str) -> TermList:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's own remarks on odd literals.
            parsed = [
                [(factor.expr, factor.eval_method.value) for factor in term.factors]
                for term in Formula(text, _parser=PARSER)
            ]
            terms = [term for term in parsed if term != [("1", "literal")]]
            read = (Term(tuple(_factor(*factor) for factor in term)) for term in terms)
            return TermList(tuple(dict.fromkeys(read)), len(terms) < len(parsed))
    except FormulaError:
        raise
    except Exception as error:  # formulaic passes on whatever its parsers raise.
        reason = unalias(str(error).partition("\n")[0], quotes=True)
        if reason.startswith("Numeric literals"):
            reason = "a number cannot be a term. Wrap arithmetic in I(), as in I(2*x)."
        elif isinstance(error, SyntaxError):
            reason = (
                "a call holds invalid Python. Put a name in back quotes if it has spaces, starts "
                "with a digit or is a Python keyword, as in np.log(`yield`). Put a chain of calls "
                "inside I()."
            )
        shown = unalias(_show_strings(text), quotes=True)[:200]
        raise FormulaError(f"Cannot read {shown!r} in the formula: {reason}") from None


def _factor(expression: str, method: str) -> Factor:
    if method == "lookup":
        return Factor.column(unalias(expression))
    if method == "literal":
        raise FormulaError(
            f"The formula has the bare value {expression}. Wrap arithmetic in I(), as in I(2*x)."
        )
    tree = ast.parse(_show_strings(expression), mode="eval")
    label, renamer = unalias(ast.unparse(tree), quotes=True), _Renamer(tree)
    body = renamer.visit(tree).body
    categorised = None
    if isinstance(body, ast.Call) and ast.unparse(body.func) == "C" and body.args:
        categorised = unalias(body.args[0].id) if isinstance(body.args[0], ast.Name) else None
    return Factor(
        f"I({ast.unparse(body)})" if isinstance(body, ast.Name) else ast.unparse(body),
        label,
        unique(renamer.names),
        unique(renamer.functions),
        categorised,
    )


class _Renamer(ast.NodeTransformer):
    """Aliases every name that is read as a value, so that a column `C` leaves `C()` alone."""

    def __init__(self, tree: ast.AST) -> None:
        self.names: list[str] = []
        self.functions: list[str] = []
        self._bound = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self._bound else self._variable(unalias(node.id))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """NumPy reads the sum of two conditions as "or", and lets powers of integers overflow."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.right = ast.Call(ast.Name(AS_NUMBER, ast.Load()), [node.right], [])
        elif isinstance(node.op, ast.Pow) and not isinstance(node.left, ast.Constant):
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Attribute) and function.attr == "fillna":
            self.generic_visit(node)
            arguments = [function.value, *node.args]
            return ast.Call(ast.Name(FILLED, ast.Load()), arguments, node.keywords)
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._variable(str(node.args[0].value))
        self.functions.append(function.id)
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = function
        return node

    def _variable(self, name: str) -> ast.Name:
        self.names.append(name)
        return ast.Name(alias(name), ast.Load())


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
