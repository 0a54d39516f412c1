"""The results of `rifreg`, and of its decomposition."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cqreg._design.encoder import INTERCEPT
from cqreg._distributions.results import PARTS, Decomposition
from cqreg._report.layout import Style, estimates_table
from cqreg._report.statistics import sample_statistics
from cqreg._report.table import Table
from cqreg._report.terms import Terms
from cqreg._results.by_quantile import WithEffects
from cqreg._results.coefficients import EstimateTable
from cqreg._support import checks


class RIFRegResults(WithEffects):
    """Results of `rifreg`. ``res[0.5]`` picks one quantile."""


class RIFDecomposition(Decomposition):
    """A `Decomposition` whose parts split by term, as in ``gap["structure: educ"]``."""

    def by_term(self, part: str = "composition") -> EstimateTable:
        """Each term's share of a part, with a column a quantile. The shares add up to the part.

        A factor's levels make one term. In ``"structure"``, the split between a term and the
        constant depends on the factor's base level, or on where the variable's zero lies.

        Parameters
        ----------
        part : {"composition", "structure", "total"}
        """
        opening = f"{checks.choice('part', part, PARTS)}: "
        places = {
            key: at for key, at in self._all.places().items() if key and key.startswith(opening)
        }
        if part == "composition" and len(places) > 1:
            places.pop(opening + INTERCEPT, None)  # It is the same in both groups.
        order = np.array([list(each.values()) for each in places.values()]).T
        own, quantiles = self._all, tuple(self._all.places()[part])
        estimates = replace(
            own,
            names=tuple(key.removeprefix(opening) for key in places),
            values=own.values[0, order],
            draws=None if own.draws is None else own.draws[:, 0, order],
            quantiles=quantiles,
            many=True,
        )
        facts = tuple(f for f in self._record.facts if f[0] in ("Gap", "Outcome", "Inference"))
        title = f"{part.capitalize()}, by term"
        table = EstimateTable(estimates, title, facts, sample=sample_statistics(self._record))
        table._quantity, table._heading = "Part of the gap", "estimate"
        return table

    def _tables(self, style: Style) -> tuple[list[Table], list[str]]:
        tables, legend = super()._tables(style)
        for part in PARTS[1:]:
            split = self.by_term(part)
            whole = replace(
                style, terms=Terms(labels=style.terms.labels), intervals=bool(style.intervals)
            )
            tables.append(estimates_table(split._estimates, whole, split._title))
        return tables, legend
