"""Each argument is described once, and shown by every model that takes it.

The signatures stay written out, as their defaults differ and type checkers must see them.
"""

from __future__ import annotations

import inspect
import re
from collections import ChainMap
from collections.abc import Callable, Collection

from cqreg._models.shared.base import AnyModel

_HEADING = "Parameters\n----------\n"
_NEXT_SECTION = re.compile(r"\n\n(?=\w[\w ]*\n-{4,}\n)|\Z")
_ENTRY = re.compile(r"^\S.*(?:\n+ .*)*", re.MULTILINE)


def share_parameters(models: Collection[type[AnyModel]]) -> None:
    """A docstring takes what it lacks from the most closely related model that has it."""
    for method in ("from_formula", "fit"):
        functions = {kind: _function(kind, method) for kind in models}
        written = {kind: described(function) for kind, function in functions.items()}
        for kind, function in functions.items():
            nearest = sorted(models, key=lambda other: -_kinship(kind, other))
            known = ChainMap(*(written[other] for other in nearest))
            names = inspect.signature(function).parameters
            entries = dict.fromkeys(known[name] for name in names if name in known)
            if function.__doc__:  # Python drops docstrings under -OO.
                before, _, after = _parts(function)
                sections = before, _HEADING + "\n".join(entries), after
                function.__doc__ = "\n\n".join(filter(None, sections)) + "\n"


def described(function: Callable[..., object]) -> dict[str, str]:
    """The docstring's entry for each argument. Some stand for several."""
    entries = _ENTRY.findall(_parts(function)[1])
    return {name: e for e in entries for name in re.findall(r"\w+", re.split(r" :|\n", e)[0])}


def _function(kind: type[AnyModel], method: str) -> Callable[..., object]:
    found = getattr(kind, method)
    function: Callable[..., object] = getattr(found, "__func__", found)
    return function


def _kinship(one: type[AnyModel], other: type[AnyModel]) -> int:
    return len({*one.__mro__, *one._results.__mro__} & {*other.__mro__, *other._results.__mro__})


def _parts(function: Callable[..., object]) -> tuple[str, str, str]:
    """The text before the list of parameters, the list, and the sections after it."""
    text = inspect.cleandoc(function.__doc__ or "")
    before, rest = _NEXT_SECTION.split(text, maxsplit=1)
    if not rest.startswith(_HEADING):
        return before, "", rest
    listed, after = _NEXT_SECTION.split(rest.removeprefix(_HEADING), maxsplit=1)
    return before, listed, after
