"""Answers to the members and keywords that users bring from other packages."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

from cqreg._errors import CQRegError, DataError, FormulaError
from cqreg._support.checks import counted, listing
from cqreg._support.traits import naming_models

_Function = TypeVar("_Function", bound=Callable[..., Any])

# What to do instead of passing a keyword, or a function from its value to cqreg's own keywords.
Rule = str | Callable[[Any], Mapping[str, Any]]


class MemberError(CQRegError, AttributeError):
    """As an AttributeError, it makes `hasattr` false and lets `getattr` give its default."""


class KeywordError(CQRegError, TypeError):
    """An argument that another package takes so, and cqreg does not."""


def by_name(advice: Mapping[str, str]) -> dict[str, str]:
    """One entry for each name, from entries whose keys list names that share a text."""
    return {name: text for names, text in advice.items() for name in names.split()}


class Advising:
    """Says what to use in place of each member in `_advice`, unless the class has it."""

    _advice: ClassVar[Mapping[str, str]] = {}

    def _advice_on(self, name: str) -> str:
        return naming_models(self._advice.get(name, ""))

    # Type checkers take a class with this method to have every member.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            absent = not name.startswith("_") and not hasattr(type(self), name)
            if absent and (advice := self._advice_on(name)):
                raise MemberError(f"{type(self).__name__} has no {name!r}. {advice}")
            # Python comes here after a property's own AttributeError too, and forgets its text.
            return object.__getattribute__(self, name)


def where_available(compute: _Function) -> _Function:
    """For a property that only some fits have: its errors say that it is absent, and why."""

    @wraps(compute)
    def checked(self: object) -> object:
        try:
            return compute(self)
        except CQRegError as error:
            if isinstance(error, DataError | FormulaError):  # A fault, not an absence.
                raise
            raise MemberError(str(error)) from None

    return cast(_Function, checked)


def alias(name: str) -> property:
    """Another package's name for a member."""
    return property(where_available(lambda self: getattr(self, name)))


def renamed(own: str) -> Rule:
    return lambda value: {own: value}


def only(accepted: object, advice: str) -> Rule:
    """For a keyword of which one value asks for what cqreg does anyway."""

    def rule(value: object) -> dict[str, Any]:
        if value is None or (isinstance(value, type(accepted)) and value == accepted):
            return {}
        raise KeywordError(advice)

    return rule


def translating(rules: Mapping[str, Rule]) -> Callable[[_Function], _Function]:
    """Apply the rules to a method's keywords, but for those that it takes itself."""

    def decorate(function: _Function) -> _Function:
        own = inspect.signature(function).parameters
        foreign = {name: rule for name, rule in rules.items() if name not in own}
        named = [name for name, each in own.items() if each.kind is each.KEYWORD_ONLY]

        @wraps(function)
        def translated(*arguments: Any, **keywords: Any) -> Any:
            if named and len(arguments) > (most := len(own) - len(named)):
                raise KeywordError(
                    f"{function.__name__} takes {counted(most - 1, 'positional argument')}. Pass "
                    f"the others by name: {listing(named)}."
                )
            for name in [name for name in keywords if name in foreign]:
                rule, value = foreign[name], keywords.pop(name)
                if isinstance(rule, str):
                    advice = naming_models(rule)
                    raise KeywordError(f"There is no keyword argument {name!r} here. {advice}")
                for key, meant in rule(value).items():
                    if key in keywords:
                        raise KeywordError(f"{name} and {key} set the same thing. Keep {key}.")
                    keywords[key] = meant
            return function(*arguments, **keywords)

        return cast(_Function, translated)

    return decorate
