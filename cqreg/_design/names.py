"""Find what a formula's names stand for: the data's columns, then the caller's variables."""

import ast
import importlib
import re
import sys
from collections import ChainMap
from collections.abc import Iterable, Mapping
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from cqreg._design import columns as cols
from cqreg._design.evaluation import is_provided
from cqreg._errors import FormulaError, SpecificationWarning, warn
from cqreg._formula.pitfalls import LAG_ADVICE
from cqreg._formula.specification import ParsedSpecification
from cqreg._formula.syntax import join, tokenize, unalias
from cqreg._formula.terms import Factor, names_in
from cqreg._support.checks import suggestion

# What users of Stata and R call the functions that are spelt otherwise here.
_SPELLINGS = {"ln": "np.log", "factor": "C", "as_factor": "C", "c": "C", "ns": "cr"}
_LAGS = ("l", "f", "d", "L", "F", "D", "lead", "diff", "shift")
# A cached property is called through functools.
_OWN_FRAMES = ("cqreg", "functools")


def caller_namespace() -> Mapping[str, object]:
    """The variables of the nearest code outside cqreg.

    Read only those needed: Python 3.13.0 crashes on a comprehension's variable if a closure
    has the same name.
    """
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


def resolve_names(
    parsed: ParsedSpecification, frame: pd.DataFrame, namespace: Mapping[str, object]
) -> tuple[dict[str, pd.Series], dict[str, object]]:
    """The columns that the formulas read, and the caller's constants and functions."""
    series, context = {}, {}
    factors = [factor for term in parsed.terms for factor in term.factors]
    whole_columns = {factor.label for factor in factors if factor.is_column}
    for name in names_in(parsed.terms):
        if name in parsed.reserved:
            continue
        if cols.has_column(frame, name):
            series[name] = cols.named_column(frame, name)
        elif name in (parsed.derived or ()):
            continue
        elif _is_column_like(value := namespace.get(name), len(frame)):
            series[name] = cols.argument_column(frame, value, name)
        elif name in whole_columns or not (name in namespace or is_provided(name)):
            hint = _column_hint(name, [*frame.columns, *sorted(parsed.reserved)])
            raise FormulaError(f"The formula names {name!r}, which is not in the data. {hint}")
        elif name in namespace and value is not TRANSFORMS.get(name, ...):
            context[name] = value
    callers = {name: factor for factor in factors for name in factor.functions}
    for name, caller in callers.items():
        if callable(function := namespace.get(name)):
            if name != "I" or _replaces_identity(function, parsed):
                context[name] = function
        elif not is_provided(name):
            hint = _function_hint(name, caller, frame)
            raise FormulaError(f"The formula calls {name}(), which is not defined. {hint}")
    return series, context


def _replaces_identity(function: object, parsed: ParsedSpecification) -> bool:
    """Whether the caller's own `I` is meant. cqreg writes I() too, as in a default control."""
    terms = (*parsed.equation.terms, *(parsed.selection.terms if parsed.selection else ()))
    if not any("I" in factor.functions for term in terms for factor in term.factors):
        return False
    if str(getattr(function, "__module__", "")).partition(".")[0] not in ("patsy", "formulaic"):
        warn(
            SpecificationWarning(
                "Your code has a function named I, and every I(...) in this model calls it. If "
                "I(...) should only wrap arithmetic, give your function another name."
            )
        )
    return True


def refuse_unknown_derived(
    stated: Iterable[str], parsed: ParsedSpecification, frame: pd.DataFrame
) -> None:
    """A misspelt key would leave the column that was meant in the first stage."""
    for name in stated:
        if name not in (parsed.derived or ()) and not cols.has_column(frame, name):
            raise FormulaError(
                f"derived names {name!r}, which is in neither the formula nor the data. "
                f"{suggestion(name, frame.columns)}"
            )


def _is_column_like(value: Any, n: int) -> bool:
    if isinstance(value, pd.Series):
        return len(value) >= n
    return isinstance(value, np.ndarray | list | pd.Categorical) and cols.shape_of(value) == (n,)


def _column_hint(name: str, known: list[object]) -> str:
    prefix, _, rest = name.partition(".")
    if rest in known:
        if prefix == "i":
            return f"For dummies, write C({rest})."
        if base := re.fullmatch(r"i?b(\d+)", prefix):
            return f"For dummies, write C({rest}, contr.treatment({base[1]}))."
        if prefix == "c":
            return f"A column of numbers is continuous as it is: write {rest}."
        if prefix.rstrip("0123456789") in _LAGS:
            return LAG_ADVICE
    for column in map(str, known):
        if column.startswith(name) and not column[: len(name) + 1].isidentifier():
            return f"Did you mean `{column}`? Such a name needs its back quotes."
    return suggestion(name, known)


def _fixest_dummies(factor: Factor) -> str:
    """What fixest's ``i(f)``, ``i(f, ref=2)`` and ``i(f, x)`` are here."""
    calls = ast.walk(ast.parse(join(tokenize(f"I({factor.label})"))))
    call = next(c for c in calls if isinstance(c, ast.Call) and ast.unparse(c.func) == "i")
    given = dict(zip(("f", "var", "ref"), call.args, strict=False))
    given.update({keyword.arg or "": keyword.value for keyword in call.keywords})
    if isinstance(given.get("var"), ast.Constant):
        given["ref"] = given.pop("var")
    text = {role: unalias(ast.unparse(node), quotes=True) for role, node in given.items()}
    base = f", contr.treatment({text['ref']})" if "ref" in text else ""
    dummies = f"C({text.get('f', 'f')}{base})"
    if "var" in text and base:
        return (
            f"For a slope in each level, write {dummies}:{text['var']}. The base level loses its "
            f"slope only if {text['var']} is a regressor too, or absorbed effects explain it."
        )
    if "var" in text:
        return f"For a slope in each level, write {dummies}:{text['var']}."
    return f"For dummies, write {dummies}."


def _function_hint(name: str, factor: Factor, frame: pd.DataFrame) -> str:
    if name == "i":
        return _fixest_dummies(factor)
    if cols.has_column(frame, name):
        return f"To multiply by the column, write {name}:(...) or I({name} * (...))."
    if name in _SPELLINGS:
        return f"Write {_SPELLINGS[name]}()."
    if name in _LAGS:
        return LAG_ADVICE
    if callable(vars(np).get(name)):
        return f"Write np.{name}()."
    return suggestion(name, TRANSFORMS)


def split_context(context: Mapping[str, object]) -> tuple[dict[str, object], dict[str, str | None]]:
    """Constants, and for everything else where to import it from; None if it cannot be."""
    constants = {name: value for name, value in context.items() if _is_constant(value)}
    return constants, {name: _address(v) for name, v in context.items() if name not in constants}


def _is_constant(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_constant, value))
    if isinstance(value, dict):
        return _is_constant(list(value.items()))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "fiubU"
    return value is None or isinstance(value, bool | int | float | str)


def _address(value: object) -> str | None:
    if isinstance(value, ModuleType):
        return f"{value.__name__}:"
    name, own = getattr(value, "__name__", ""), getattr(value, "__module__", None)
    # A ufunc does not always say which module it is from.
    for module in (own,) if own else ("numpy", "scipy.special"):
        if module != "__main__" and getattr(sys.modules.get(module), name, None) is value:
            return f"{module}:{name}"
    return None


def find(name: str, address: str | None, namespace: Mapping[str, object]) -> object:
    """Import what a formula names, or else take it from the caller's variables."""
    if address is not None:
        module, _, attribute = address.partition(":")
        try:
            return reduce(getattr, attribute.split(), importlib.import_module(module))
        except (ImportError, AttributeError):
            pass
    if name not in namespace:
        raise FormulaError(
            f"The formula needs your own function {name!r}, which saved results do not hold. "
            f"Define or import {name} before this call. The tables work without it."
        )
    return namespace[name]
