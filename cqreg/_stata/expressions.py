"""Read and evaluate the expressions of ``if`` and of weights, by recursive descent."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqreg._errors import FormulaError
from cqreg._stata.operations import BINARY, COMPARISONS, FUNCTIONS, UNARY, is_text
from cqreg._stata.panel import OPERATOR, read_shifts
from cqreg._stata.scanner import NAME, UNSIGNED, Scanner, one_line, shown
from cqreg._stata.variables import Variables
from cqreg._support.arrays import Array

MOST_OPERANDS = 2_000

_COMPARISON = "|".join(sorted(COMPARISONS, key=len, reverse=True))
_NOT = r"[!~](?!=)"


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
