"""Let a column be named in another letter case, where only one column can be meant."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import pandas as pd

from cqreg._errors import FormulaError
from cqreg._formula.syntax import tokenize, unalias
from cqreg._support.checks import listing

_FORMULAS = ("selection", "first_stage_exog", "control", "selector", "absorb", "subset")
_COLUMNS = ("weights", "cluster", "left", "right", "by")


def as_typed(data: pd.DataFrame, formula: str, options: Mapping[str, Any]) -> pd.DataFrame:
    """The data with its columns spelt as the formula and the options spell them."""
    by_case = defaultdict(list)
    for column in data.columns:
        by_case[str(column).casefold()].append(column)
    spelling: dict[str, str] = {}
    for name in _names(formula, options):
        meant = [name] if name in data.columns else by_case[name.casefold()]
        if len(meant) > 1:
            raise FormulaError(
                f"{name!r} could be any of the columns {listing(meant)}, which differ only in "
                "letter case. Spell it as the file does."
            )
        if meant and spelling.setdefault(meant[0], name) != name:
            raise FormulaError(
                f"The column {meant[0]!r} is spelt both {spelling[meant[0]]!r} and {name!r}. "
                "Spell it the same way each time."
            )
    return data.rename(columns=spelling)


def _names(formula: str, options: Mapping[str, Any]) -> Iterator[str]:
    derived = options.get("derived", {})
    for text in (formula, *(options.get(key, "") for key in _FORMULAS), *derived.values()):
        words = [token.text for token in tokenize(text)]
        for word, following in pairwise([*words, ""]):
            if following != "(":
                yield unalias(word)
    yield from derived
    yield from (options[key] for key in _COLUMNS if isinstance(options.get(key), str))
    yield from (name.strip() for name in re.split("[+:^]", options.get("cluster") or ""))
