"""What a search for links has found so far, and what it may still find."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cqreg._design.links.budget import Budget
from cqreg._design.links.fitting.functions import function_of
from cqreg._design.links.graph import behind
from cqreg._design.links.rules import Curve, Fitted
from cqreg._design.links.search import screens
from cqreg._design.links.search.variables import Variables
from cqreg._support.arrays import Mask

FEW_VALUES, MANY_VALUES = 10, 100
_SUBSET_ROWS = 96


@dataclass(frozen=True)
class Roles:
    """`candidates` may be derived. `categorised` ones are used as factors."""

    candidates: Collection[str]
    endogenous: Collection[str]
    instruments: Collection[str]
    categorised: Collection[str]


@dataclass
class Search:
    """`edges` has the sources of each column that is known to be derived.

    The search adds to them and to `rules`. `doubts` pairs a column with a variable that it may be
    a function of. `unseen` names the multipliers that are not columns of the data.
    """

    variables: Variables
    roles: Roles
    edges: dict[str, tuple[str, ...]]
    rules: dict[str, Fitted] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    unseen: list[str] = field(default_factory=list)
    budget: Budget = field(default_factory=Budget)

    @property
    def unexplained(self) -> list[str]:
        """The candidates without a link. A sole endogenous variable can have none."""
        sole = self.roles.endogenous if len(self.roles.endogenous) == 1 else ()
        names = (name for name in self.variables.names if name in self.roles.candidates)
        return [name for name in names if name not in self.edges and name not in sole]

    @property
    def unexplained_numbers(self) -> list[str]:
        """Those of them that are regressors with a slope."""
        others = {*self.roles.categorised, *self.roles.instruments}
        return [n for n in self.unexplained if n in self.variables.numeric and n not in others]

    def is_endogenous(self, name: str) -> bool:
        if name not in self.edges:
            return name in self.roles.endogenous
        return any(base in self.roles.endogenous for base in behind([name], self.edges))

    def may_derive(self, name: str, *sources: str) -> bool:
        """No circles, and an endogenous variable follows only from another. Begins an attempt."""
        if name in self.edges or name in behind(sources, self.edges, derived_too=True):
            return False
        if any(map(self.is_endogenous, sources)):
            return self.budget.allows("endogenous")
        return name not in self.roles.endogenous and self.budget.allows("exogenous")

    def keep(self, name: str, rule: Fitted) -> None:
        steps = rule.curve.is_steps
        if name in self.roles.instruments and self.is_endogenous(rule.source) and steps:
            # A dummy that makes the endogenous variable positive is such a step too.
            self.doubts[name] = rule.source
            return
        if name in self.variables.categorical:
            first = np.unique(self.variables[name], return_index=True)[1]
            rule = replace(rule, levels=self.variables.columns[name][first])
        self.rules[name], self.edges[name] = rule, rule.sources
        self.doubts.pop(name, None)
        self.budget.repaid()

    def holds_labels(self, name: str) -> bool:
        return name in self.roles.categorised or name in self.variables.categorical

    def curve(self, name: str, source: str, rows: Mask | slice = slice(None)) -> Curve | None:
        """The function that takes the source to the column, in some rows."""
        x, y = self.variables[source][rows], self.variables[name][rows]
        return function_of(x, y, labels=self.holds_labels(name))

    def with_zeros(self, names: list[str]) -> Iterator[tuple[str, Mask]]:
        """Each unexplained column that has zeros, with the screening rows in which it has none."""
        for name in (name for name in names if name not in self.edges):
            nonzero = self.variables.glance[name] != 0
            if name not in self.variables.categorical and 1 < nonzero.sum() < len(nonzero):
                yield name, nonzero

    def smooth_sources(self, name: str, sources: list[str], among: Mask) -> list[str]:
        """Those along which a column is smooth `among` the screening rows, likeliest first."""
        sources, rows = [source for source in sources if source != name], np.flatnonzero(among)
        if not sources:
            return []
        own = self.variables.glance[name]
        if len(rows) > _SUBSET_ROWS and 2 * np.count_nonzero(own) > len(rows):
            rows = rows[:: 1 + len(rows) // _SUBSET_ROWS]
        matrix = self.variables.matrix(sources)[:, rows]
        smooth = screens.smooth_along(matrix, own[None, rows])[:, 0] & (np.ptp(matrix, axis=1) > 0)
        found = [source for source, kept in zip(sources, smooth, strict=True) if kept]
        return sorted(found, key=lambda n: (n not in self.roles.endogenous, n in self.edges))
