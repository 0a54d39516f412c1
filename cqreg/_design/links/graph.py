"""The one graph of links that the first stage, marginal effects, curves and prediction read."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.links.rules import Fitted, Rule, Written
from cqreg._errors import DataError, FormulaError
from cqreg._formula.terms import Equation, Term, names_in, unique

_MOST_LISTED = 12


def behind(
    names: Iterable[str], edges: Mapping[str, Iterable[str]], *, derived_too: bool = False
) -> tuple[str, ...]:
    """The names, with each derived column replaced by the variables behind it, or beside them."""
    found: list[str] = []
    for name in names:
        found += [name] if derived_too or name not in edges else []
        found += behind(edges[name], edges, derived_too=derived_too) if name in edges else []
    return unique(found)


@dataclass(frozen=True)
class Links:
    """`rules` compute the derived columns, and each of `dummy_sets` holds one factor's levels.

    `unseen` are multipliers that were worked out from a derived column, and that other data lacks.
    `doubts` pairs a column with a variable that it may be a function of. The search for them is
    `unfinished` if its budget ran out. Links `as_released` are those of a fit that the first
    release saved.
    """

    rules: Mapping[str, Rule] = field(default_factory=dict)
    dummy_sets: tuple[tuple[str, ...], ...] = ()
    unseen: tuple[str, ...] = ()
    doubts: Mapping[str, str] = field(default_factory=dict)
    unfinished: bool = False
    as_released: bool = False

    @cached_property
    def edges(self) -> dict[str, tuple[str, ...]]:
        """Each derived column's sources, with every column after its own."""
        edges = {name: rule.sources for name, rule in self.rules.items()}
        order = TopologicalSorter(edges).static_order()
        return {name: edges[name] for name in order if name in edges}

    def variables(self, names: Iterable[str]) -> tuple[str, ...]:
        return behind(names, self.edges)

    def notes(self, names: Iterable[str]) -> list[str]:
        """What a table says of the links among some columns and those behind them."""
        among = behind(names, self.edges, derived_too=True)
        derived = [
            f"{name} (of {', '.join(s for s in self.edges[name] if s not in self.unseen)})"
            for name in among
            if name in self.edges and not isinstance(self.rules[name], Written)
        ]
        sets = ([name for name in members if name in among] for members in self.dummy_sets)
        factors = [_shortened(members) for members in sets if len(members) > 1]
        lists = {
            "Followed as functions of other columns": _shortened(derived),
            "Dummies taken as the levels of one factor": "; ".join(factors),
        }
        return [f"{heading}: {listed}." for heading, listed in lists.items() if listed]

    def dummy_set(self, name: str) -> tuple[str, ...]:
        return next((members for members in self.dummy_sets if name in members), ())

    def with_changes(
        self, columns: Columns, changes: Columns, n: int, held: Collection[str] = ()
    ) -> dict[str, Column]:
        """The columns with some replaced. Those derived from them follow, unless `held`."""
        result, changed = {**columns, **changes}, set(changes)
        for name, sources in self.edges.items():
            follows = not changed.isdisjoint(sources) and result.keys() >= set(sources)
            if follows and name not in changes and name not in held:
                result[name] = self.compute(name, result, n)
                changed.add(name)
        return result

    def compute(self, name: str, columns: Columns, n: int) -> Column:
        rule = self.rules[name]
        values = rule(columns, n)
        if not isinstance(rule, Fitted) or cols.is_categorical(values):
            return values
        source, curve = cols.as_numbers(columns[rule.source], rule.source), rule.curve
        if (((source < curve.low) | (source > curve.high)) & np.isnan(values)).any():
            raise DataError(
                f"{name!r} is known as a function of {rule.source!r} only from {curve.low:.4g} to "
                f"{curve.high:.4g}, about the sample's range. To go beyond, state the function "
                "with derived=, or write it in the formula."
            )
        return values


def _shortened(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names) if more < 2 else f"{', '.join(names[:_MOST_LISTED])} and {more} more"


@dataclass(frozen=True)
class Dependence:
    """Sees through the derived columns, whose sources are in `edges`, to the variables behind.

    Names that are not among the `columns` are the caller's constants, or the controls.
    """

    columns: Collection[str]
    edges: Mapping[str, tuple[str, ...]]

    def variables(self, terms: Iterable[Term]) -> tuple[str, ...]:
        return behind((name for name in names_in(terms) if name in self.columns), self.edges)

    def endogenous_variables(self, equation: Equation) -> tuple[str, ...]:
        """In `d:x` or `I(d/x)`, a variable that is used elsewhere on its own is exogenous."""
        if not equation.endogenous:
            return ()
        others = [set(self.variables([t])) for t in equation.exogenous + equation.instruments]
        found: list[str] = []
        for term in equation.endogenous:
            own = self.variables([term])
            apart = {name for names in others if not names.issuperset(own) for name in names}
            found += [name for name in own if name not in apart] or own
        return unique(found)

    def on_endogenous(self, equation: Equation, terms: Iterable[Term]) -> tuple[Term, ...]:
        """Those of `terms` that are functions of an endogenous variable."""
        sources = set(self.endogenous_variables(equation))
        return tuple(t for t in terms if sources and sources.intersection(self.variables([t])))

    def refuse_circles(self, equation: Equation, extra: tuple[Term, ...]) -> None:
        """Neither the outcome nor an endogenous variable may explain itself."""
        outcome, own = equation.outcome.label, set(self.variables([equation.outcome]))
        if not own:
            raise FormulaError(f"The outcome {outcome!r} reads no column of the data.")
        for term in equation.regressors + equation.instruments + extra:
            if own.issubset(self.variables([term])):
                raise FormulaError(
                    f"The outcome {outcome!r} also stands among the regressors or instruments, "
                    f"in {term.label!r}. Take that term out."
                )
        if circular := self.on_endogenous(equation, equation.instruments):
            raise FormulaError(
                f"The instrument {circular[0].label!r} is, or is a function of, an endogenous "
                "variable. An instrument must be another variable, left out of the outcome "
                "equation."
            )
