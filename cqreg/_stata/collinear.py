"""Omit collinear columns as Stata does: of those that explain each other, the last one typed."""

import re
from collections.abc import Callable, Sequence

from cqreg._design.encoder import CollinearError
from cqreg._report.terms import identity
from cqreg._stata.variables import Variables

Rewrite = Callable[[list[str]], list[str]]

_FACTOR = r"C\((`[^`]*`|[^,()]+)(?:, Treatment\([0-9]+\))?\)"
_LEVEL = rf"{_FACTOR}\[(?:T\.)?(.*?)\](?=:|$)"


def omission(
    error: CollinearError, terms: Sequence[str], variables: Variables
) -> tuple[str, Rewrite] | None:
    """The column to omit from `terms`, which are in the order typed, and how to rewrite a list."""
    if not error.terms:
        return _constant_factor(error.related[0], terms)
    places = {identity(term): k for k, term in reversed(list(enumerate(terms)))}
    own = {name: identity(term) for name, term in error.terms.items()}
    candidates = [name for name in error.related if own[name] in places]
    if not candidates:
        return None
    omitted = max(reversed(candidates), key=lambda name: places[own[name]])

    def kept(term: str) -> list[str]:
        """A formula would code the interactions that hold this term anew, so they are spelt out."""
        columns = [name for name in own if own[name] == identity(term)]
        if not columns or not set(own[omitted]) <= set(identity(term)):
            return [term]
        return [_indicator(term, name, variables) for name in columns if name != omitted]

    return omitted, lambda listed: [each for term in listed for each in kept(term)]


def absent(names: Sequence[str], formula: str) -> list[str]:
    """The variables that a formula no longer names."""
    return [n for n in names if not re.search(rf"(?<![\w.]){re.escape(n)}(?![\w.(])", formula)]


def _constant_factor(factor: str, terms: Sequence[str]) -> tuple[str, Rewrite] | None:
    def rest(term: str) -> str:
        return ":".join(part for part in term.split(":") if identity(part) != identity(factor))

    if all(rest(term) == term for term in terms):
        return None
    return factor, lambda listed: list(dict.fromkeys(filter(None, map(rest, listed))))


def _indicator(term: str, column: str, variables: Variables) -> str:
    """One column as a term of its own: ``C(g)[T.2]:x`` is ``I(g == 2):x``."""
    levels = {name.strip("`"): level for name, level in re.findall(_LEVEL, column)}

    def spelt(factor: re.Match[str]) -> str:
        name = factor[1].strip("`")
        if name not in levels:  # Without its main effects, a term has columns of lower order too.
            return ""
        text = any(isinstance(value, str) for value in variables.column(name).unique())
        return f"I({factor[1]} == {repr(levels[name]) if text else levels[name]})"

    return ":".join(filter(None, (re.sub(_FACTOR, spelt, part) for part in term.split(":"))))
