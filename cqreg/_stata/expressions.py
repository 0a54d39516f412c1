"""Read and evaluate the expressions of ``if`` and of weights, by recursive descent."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cqreg._errors import FormulaError
from cqreg._stata.panel import OPERATOR, read_shifts
from cqreg._stata.scanner import NAME, UNSIGNED, Scanner, one_line, shown
from cqreg._stata.variables import Variables
from cqreg._support.arrays import Array

# A value is an array of floats, or of objects that are all text. A constant has one element.
Operation = Callable[..., Array]
_ANY_NUMBER = 250
MOST_OPERANDS = 2_000
_NOT = r"[!~](?!=)"


def is_text(value: Array) -> bool:
    return value.dtype.kind == "O"


def _ordered(value: Array) -> Array:
    return value if is_text(value) else np.where(np.isnan(value), np.inf, value)


def _comparison(compare: Callable[[Array, Array], Array]) -> Operation:
    def compared(left: Array, right: Array) -> Array:
        if is_text(left) != is_text(right):
            raise FormulaError(
                'The command compares text with a number. Put text in double quotes, as in sex == "'
                'male", and numbers in none. cqreg.read_data keeps the codes behind value labels.'
            )
        return np.asarray(compare(_ordered(left), _ordered(right)), dtype=float)

    return compared


def _numeric(name: str, function: Callable[..., Any]) -> Operation:
    """What has no finite result, such as 1/0, is missing."""

    def computed(*values: Array) -> Array:
        if any(map(is_text, values)):
            raise FormulaError(
                f"{name} needs numbers, and is given text. Compare the text first, as in "
                'sex == "male", or convert the variable to numbers.'
            )
        with np.errstate(all="ignore"):
            result = np.asarray(function(*values), dtype=float)
        return np.where(np.isfinite(result), result, np.nan)

    return computed


COMPARISONS = {
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "~=": _comparison(operator.ne),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
}
_ARITHMETIC: dict[str, Callable[[Array, Array], Array]] = {
    "|": lambda a, b: (a != 0) | (b != 0),
    "&": lambda a, b: (a != 0) & (b != 0),
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": lambda a, b: a**b + 0 * a * b,  # NumPy's power of a NaN can be 1.
}
BINARY = {**COMPARISONS, **{k: _numeric(repr(k), f) for k, f in _ARITHMETIC.items()}}
UNARY = {
    "!": _numeric("'!'", lambda a: a == 0),
    "~": _numeric("'~'", lambda a: a == 0),
    "-": _numeric("'-'", np.negative),
    "+": _numeric("'+'", np.positive),
}


@dataclass(frozen=True)
class Function:
    apply: Operation
    least: int = 1
    most: int = 1


def _any(flags: list[Array]) -> Array:
    return np.asarray(reduce(np.logical_or, flags), dtype=float)


def _missing(*values: Array) -> Array:
    return _any([value == "" if is_text(value) else np.isnan(value) for value in values])


def _inlist(value: Array, *choices: Array) -> Array:
    return _any([COMPARISONS["=="](value, choice) for choice in choices])


def _inrange(value: Array, low: Array, high: Array) -> Array:
    """A missing number is in no range, and a missing bound is no bound."""
    above, below = COMPARISONS[">="](value, low), COMPARISONS["<="](value, high)
    if is_text(value):
        return above * below
    within: Array = _any([above, np.isnan(low)]) * below * ~np.isnan(value)
    return within


_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "ceil": np.ceil,
    "exp": np.exp,
    "float": lambda x: x.astype(np.float32),
    "floor": np.floor,
    "int": np.trunc,
    "ln": np.log,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
}
FUNCTIONS = {
    "missing": Function(_missing, 1, _ANY_NUMBER),
    "mi": Function(_missing, 1, _ANY_NUMBER),
    "inlist": Function(_inlist, 2, _ANY_NUMBER),
    "inrange": Function(_inrange, 3, 3),
    "min": Function(_numeric("min()", lambda *x: reduce(np.fmin, x)), 2, _ANY_NUMBER),
    "max": Function(_numeric("max()", lambda *x: reduce(np.fmax, x)), 2, _ANY_NUMBER),
    "mod": Function(_numeric("mod()", lambda x, y: np.where(y > 0, x % y, np.nan)), 2, 2),
    "round": Function(_numeric("round()", lambda x, y=1: np.floor(x / y + 0.5) * y), 1, 2),
    **{name: Function(_numeric(f"{name}()", f)) for name, f in _ELEMENTWISE.items()},
}

_COMPARISON = "|".join(sorted(COMPARISONS, key=len, reverse=True))


def stata_values(expression: str, data: Any, *, xtset: str | None = None) -> pd.Series:
    """Evaluate a Stata expression on each row, as Stata's ``generate`` would.

    A missing value is larger than any number, and counts as true. So ``stata_values(condition,
    data) != 0`` marks the rows that ``if condition`` keeps.

    Parameters
    ----------
    expression : str
        Arithmetic, comparisons, ``&``, ``|``, ``!``, ``_n``, ``_N`` and common functions.
    data : data frame or dict of columns
    xtset : str, optional
        As in `stata`. With it, ``L.x``, ``F.x``, ``D.x`` and ``S12.x`` may stand for variables.

    Returns
    -------
    pandas.Series
        Numbers on the data's index: 1 for true, 0 for false and NaN for missing.

    Examples
    --------
    >>> cqreg.stata_values("age > 30", {"age": [25, 41, None]}).tolist()
    [0.0, 1.0, 1.0]
    """
    scanner = Scanner(one_line(expression))
    values = read_expression(scanner, Variables(data, xtset)).values
    if not scanner.done:
        scanner.fail("an operator, such as & or ==")
    return values


@dataclass(frozen=True)
class Expression:
    text: str
    values: pd.Series


def read_expression(scanner: Scanner, variables: Variables) -> Expression:
    start, index = scanner.position, variables.frame.index
    value = _Reader(scanner, variables).either()
    text = scanner.since(start)
    if is_text(value):
        raise FormulaError(
            f"{shown(text)} is text, where a number or a condition is needed. Compare it with "
            'something, as in sex == "male".'
        )
    return Expression(text, pd.Series(np.broadcast_to(value, len(index)).copy(), index))


def constant(text: str) -> float | None:
    """The value of an expression without variables, such as ``ln(1.5)``, if it is one."""
    try:
        value = float(stata_values(text, {"": [0]}).iloc[0])
    except FormulaError:
        return None
    return None if np.isnan(value) or re.search(r"\b_[nN]\b", text) else value


@dataclass
class _Reader:
    """One method for each level of precedence, from the loosest to the tightest."""

    scanner: Scanner
    variables: Variables
    operands: int = 0

    def either(self) -> Array:
        return self._chain(r"\|", self._both)

    def _both(self) -> Array:
        return self._chain("&", self._comparison)

    def _comparison(self) -> Array:
        value = self._sum()
        if sign := self.scanner.take(_COMPARISON):
            value = BINARY[sign[0]](value, self._sum())
        if self.scanner.peek(_COMPARISON):
            raise FormulaError(
                "The command chains two comparisons. Stata reads 1 < x < 5 as (1 < x) < 5, which "
                "is always true. Write 1 < x & x < 5, or add the brackets that you mean."
            )
        if self.scanner.peek("="):
            self.scanner.fail("== to test for equality")
        return value

    def _sum(self) -> Array:
        return self._chain("[-+]", self._product)

    def _product(self) -> Array:
        return self._chain("[*/]", self._signed)

    def _signed(self) -> Array:
        if sign := self.scanner.take("[-+]"):
            with self.scanner.nested():
                return UNARY[sign[0]](self._signed())
        return self._chain(r"\^", self._operand)

    def _chain(self, operators: str, operand: Callable[[], Array]) -> Array:
        value = operand()
        while sign := self.scanner.take(operators):
            value = BINARY[sign[0]](value, operand())
        return value

    def _operand(self) -> Array:
        scanner = self.scanner
        self.operands += 1
        if self.operands > MOST_OPERANDS:
            raise FormulaError(
                f"The expression has more than {MOST_OPERANDS:,} parts, which is the limit. "
                "Compute it as a column beforehand."
            )
        if sign := scanner.take(f"{_NOT}|[-+]"):
            with scanner.nested():
                return UNARY[sign[0]](self._operand())
        if scanner.take(r"\("):
            with scanner.nested():
                value = self.either()
            scanner.expect(r"\)", "an operator or a closing bracket")
            return value
        if number := scanner.take(UNSIGNED):
            if number[0].isdigit() and 2**53 <= float(number[0]) < 1e40 and number[0][-3:] != "000":
                raise FormulaError(
                    f"{number[0]} has more digits than a number keeps, so it would equal other "
                    "codes too. Make the variable text, and put the code in double quotes."
                )
            return UNARY["+"](np.array([float(number[0])]))
        if text := scanner.take('"([^"]*)"'):
            return np.array([text[1]], dtype=object)
        if extended := scanner.take(r"\.[a-z]\b"):
            raise FormulaError(
                f"The extended missing value {extended[0]} is not supported: all missing values "
                "are read as one. Test for them with missing(x)."
            )
        if scanner.take(r"\."):
            return np.array([np.nan])
        if shifted := scanner.take(rf"((?:(?:{OPERATOR})+\.)+)({NAME})"):
            shift, *others = read_shifts(shifted[1])
            if others:
                raise FormulaError(f"{shown(shifted[0])} is several variables. Name one of them.")
            name = self.variables.name(shifted[4])
            return self.variables.shifted(name, shift)
        if call := scanner.take(rf"({NAME})\("):
            return self._call(call[1])
        return self._variable(scanner.expect(NAME, 'a variable, a number or "text"')[0])

    def _call(self, name: str) -> Array:
        if name not in FUNCTIONS:
            raise FormulaError(
                f"The function {shown(name + '()')} is not supported. Compute it as a column "
                f"beforehand, or use one of {', '.join(FUNCTIONS)}."
            )
        function = FUNCTIONS[name]
        with self.scanner.nested():
            arguments = [self.either()]
            while len(arguments) <= function.most and self.scanner.take(","):
                arguments.append(self.either())
        if not function.least <= len(arguments) <= function.most:
            counts = " to ".join(map(str, dict.fromkeys((function.least, function.most))))
            raise FormulaError(f"{name}() has the wrong number of arguments. Give it {counts}.")
        self.scanner.expect(r"\)", f"the closing bracket of {name}()")
        return function.apply(*arguments)

    def _variable(self, typed: str) -> Array:
        if suffix := self.scanner.peek(r"(?<=\w)(?:\.\w+|\[(?!\s*\w*\s*=)[^]]*\]?)"):
            raise FormulaError(
                f"{shown(typed + suffix[0])} is not supported: expressions take no subscripts or "
                "factor operators. Compute it as a column beforehand."
            )
        n = len(self.variables.frame)
        system = {"_n": np.arange(1.0, n + 1), "_N": np.array([float(n)])}
        if typed in system:
            return system[typed]
        return self.variables.values(self.variables.name(typed))
