"""Columns that are a function of one variable where a dummy, the gate, is on, and else zero."""

from __future__ import annotations

import numpy as np

from cqreg._design import columns as cols
from cqreg._design.columns import Column
from cqreg._design.links.fitting.functions import varies
from cqreg._design.links.rounding import Rounding
from cqreg._design.links.rules import Fitted, Multiplier
from cqreg._design.links.search.state import Search
from cqreg._design.links.search.variables import Variables
from cqreg._support.arrays import Mask

# A gate is looked for among the few smallest that could be one.
_GATES, _LARGEST_GATE = 3, 0.9
_USUAL, _FIRST_ROWS = 0.05, 16


def find(search: Search, names: list[str]) -> None:
    variables = search.variables
    endogenous = [name for name in variables.numeric if search.is_endogenous(name)]
    orders = np.argsort(variables.matrix(endogenous), axis=1)
    for name, nonzero in search.with_zeros(names):
        row = int(variables.rows[nonzero.argmax()])
        # Only a step of an endogenous variable is traced to a gate outside the model.
        spare_too = name not in variables.two_valued or any(map(_has_long_gap, nonzero[orders]))
        for gate, is_on in _gates(variables, name, nonzero, spare_too=spare_too).items():
            if rule := _through(search, name, gate, is_on, row):
                search.keep(name, rule)
                break


def _gates(variables: Variables, name: str, nonzero: Mask, *, spare_too: bool) -> dict[str, Mask]:
    """The columns with one value wherever this is not zero, and the screening rows that have it."""
    names, matrix = variables.all_columns if spare_too else variables.own_columns
    rows = np.flatnonzero(nonzero)
    likely = np.flatnonzero(np.ptp(matrix[:, rows[:_FIRST_ROWS]], axis=1) == 0).tolist()
    masks = {names[k]: matrix[k] == matrix[k, rows[0]] for k in likely if names[k] != name}
    masks = {gate: mask for gate, mask in masks.items() if mask[rows].all()}
    # A dummy is contained in many others by chance, or because they exclude each other.
    largest = _LARGEST_GATE if name in variables.two_valued else 1.0
    sizes = {gate: mask.mean() for gate, mask in masks.items()}
    ranked = sorted((gate for gate in sizes if sizes[gate] < largest), key=sizes.__getitem__)
    own = [gate for gate in ranked if gate in variables.glance]
    spare = [gate for gate in ranked if gate not in variables.glance]
    return {gate: masks[gate] for gate in own[:_GATES] + spare[:_GATES]}


def _has_long_gap(on: Mask) -> bool:
    """Whether a dummy is off in more rows running than is usual."""
    places = np.flatnonzero(np.concatenate([[True], on, [True]]))
    longest, count = np.diff(places).max() - 1, len(places) - 2
    return bool(count * (1 - count / len(on)) ** longest < _USUAL)


def _through(search: Search, name: str, gate: str, is_on: Mask, row: int) -> Fitted | None:
    """The rule with this gate, if there is one. The gate is on in the sample's `row`."""
    variables, is_dummy = search.variables, name in search.variables.two_valued
    own = [n for n in variables.names if n not in variables.categorical and n != gate]
    # A dummy has too little detail to be traced to columns that the model does not read.
    if gate not in variables.glance and is_dummy:
        own = [source for source in own if search.is_endogenous(source)]
    spare = [] if is_dummy or gate not in variables.glance else list(variables.spare_glance)
    for source in search.smooth_sources(name, own + spare, is_on):
        if not (search.may_derive(name, source, gate) and variables.usable(source, gate)):
            continue
        rows, x, y = variables[gate] == variables[gate][row], variables[source], variables[name]
        if y[~rows].any() or not np.ptp(x[~rows]):
            continue
        curve = search.curve(name, source, rows)
        if curve is None or not varies(curve, x[rows], y):
            continue
        if source in spare and curve.coefficients.shape != (1, 2):
            continue
        if np.nanmax(np.abs(curve(x[~rows])), initial=0) > Rounding.of(y, exact=True).floating:
            return Fitted(source, curve, _multiplier(gate, variables.columns[gate], row))
    return None


def _multiplier(name: str, column: Column, row: int) -> Multiplier:
    if cols.is_categorical(column):
        return Multiplier(name, level=str(column[row]))
    if column[row] == 1 and np.isin(column, (0, 1)).all():
        return Multiplier(name)
    return Multiplier(name, level=float(column[row]))
