"""Which terms a table shows, in what order, and under what labels."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from cqreg._errors import CQRegError
from cqreg._report.table import joined
from cqreg._support.checks import suggestion

Patterns = str | Iterable[str] | None

_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]")
_WRAPPED = re.compile(r"C\(\s*([^,()]+?)\s*(?:,.*)?\)")
_PLAIN_FACTOR = re.compile(r"^C\(([^,()]+)\)(?=\[)")


@dataclass(frozen=True)
class Terms:
    """Names or patterns, which see the terms' own names and never their labels."""

    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] = ()
    order: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def checked(cls, keep: Patterns, drop: Patterns, order: Patterns, labels: object) -> Terms:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping | pd.Series):
            raise CQRegError("labels must be a dict, such as {'nkids': 'Children'}.")
        return cls(
            None if keep is None else patterns("keep", keep),
            patterns("drop", drop),
            patterns("order", order),
            {str(name): str(label) for name, label in labels.items()},
        )

    def shown(self, names: Sequence[str]) -> list[str]:
        kept = list(names) if self.keep is None else matching(self.keep, names)
        dropped = set(matching(self.drop, names))
        ordered = dict.fromkeys([*matching(self.order, kept), *kept])
        return [name for name in ordered if name not in dropped]

    def require_known(self, names: Sequence[str]) -> None:
        """A misspelt name must not pass for a term that the model lacks."""
        require_matches("keep", self.keep or (), names)
        require_matches("drop", self.drop, names)
        require_matches("order", self.order, names)
        if names and not self.shown(names):
            raise CQRegError("No term is left to show. Keep more, or drop fewer.")

    def label(self, name: str) -> str:
        """A variable's label also serves in its interactions and its levels."""
        if not self.labels or name in self.labels:
            return self.labels.get(name, name)
        for known, label in self.labels.items():
            if identity(known) == identity(name):
                return label
        parts = _factors(name)
        labels = [self._part_label(part) for part in parts]
        unchanged = all(map(operator.is_, labels, parts))
        return name if unchanged else joined(" × ", labels)

    def _part_label(self, part: str) -> str:
        for name, label in self.labels.items():
            if identity(name) == identity(part):
                return label
        if level := _LEVEL.fullmatch(part):
            wrapped = _WRAPPED.fullmatch(level[1])
            for factor in (level[1], *(wrapped.groups() if wrapped else ())):
                if factor in self.labels:
                    return joined(": ", (self.labels[factor], level[2]))
        return part


def by_term(names: Sequence[str]) -> dict[str, list[int]]:
    """The positions of each term's columns, such as a factor's levels or a spline's pieces."""
    terms: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        parts = (found[1] if (found := _LEVEL.fullmatch(part)) else part for part in _factors(name))
        terms.setdefault(":".join(parts), []).append(position)
    return terms


def patterns(option: str, given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(each, str) for each in listed):
        raise CQRegError(
            f"{option} takes names or patterns, such as ['educ', 'C(ind)*']; got {given!r}."
        )
    return tuple(map(str, listed))


def matching(wanted: Iterable[str], names: Sequence[str]) -> list[str]:
    """The names that match, in the order of the patterns."""
    return list(dict.fromkeys(name for pattern in wanted for name in _matches(pattern, names)))


def require_matches(option: str, wanted: Iterable[str], names: Sequence[str]) -> None:
    for pattern in wanted:
        if not _matches(pattern, names):
            raise CQRegError(
                f"{option}={pattern!r} matches no row. {suggestion(pattern, names)} In a pattern, "
                "* stands for any text and ? for one character."
            )


def identity(name: str) -> tuple[str, ...]:
    """What packages' spellings of a term have in common: ``C(g)[T.b]:x`` is ``x:g[T.b]``."""
    parts = (_PLAIN_FACTOR.sub(r"\1", part).partition("[") for part in _factors(name))
    return tuple(sorted(_tight(variable) + "".join(level) for variable, *level in parts))


def _matches(pattern: str, names: Sequence[str]) -> list[str]:
    """A name stands for itself even if it holds a star, and a factor for all its levels."""
    if pattern in names:
        return [pattern]
    pattern = _tight(pattern)
    if same := [name for name in names if _tight(name) == pattern]:
        return same
    found = [name for name in names if _fits(pattern, _tight(name))]
    parts = _factors(pattern, ":^")
    return found or [name for name in names if _pair_off(parts, _factors(_tight(name)))]


def _fits(pattern: str, name: str) -> bool:
    """Brackets are text here. fnmatch, unlike a plain regular expression, never backtracks."""
    return any(fnmatchcase(each, pattern.replace("[", "[[]")) for each in _spellings(name))


def _pair_off(patterns: Sequence[str], factors: Sequence[str]) -> bool:
    """Whether each factor of an interaction has a pattern of its own, in any order."""
    if len(patterns) != len(factors):
        return False
    from scipy.optimize import linear_sum_assignment

    misses = np.array([[not _fits(pattern, factor) for factor in factors] for pattern in patterns])
    return not misses[linear_sum_assignment(misses)].any()


def _spellings(name: str) -> list[str]:
    """A level also goes by its factor's name, with or without ``C()``."""
    level = _LEVEL.fullmatch(name) if len(_factors(name)) == 1 else None
    if level is None:
        return [name]
    wrapped = _WRAPPED.fullmatch(level[1])
    variable = wrapped[1] if wrapped else level[1]
    factors = level[1], variable, f"C({variable})"
    return [*factors, *(factor + name[level.end(1) :] for factor in factors)]


def _tight(name: str) -> str:
    return "".join(name.split()).replace("`", "")


def _factors(name: str, signs: str = ":") -> list[str]:
    """The parts of an interaction: it is split at colons outside all brackets."""
    parts, depth = [""], 0
    for character in name:
        depth += (character in "([") - (character in ")]")
        if character in signs and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts
