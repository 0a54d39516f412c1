"""Oaxaca and Blinder's decomposition of the gap between two groups' quantiles, by their RIFs.

With b the coefficients and m the regressors' means in each group, a term's part in composition is
(m₁ - m₀)b₀, and in structure m₁(b₁ - b₀). The constant takes what is left of the quantiles' gap.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cqreg._design.design import Design
from cqreg._design.encoder import INTERCEPT
from cqreg._design.groups import Group, design_of
from cqreg._distributions.results import PARTS
from cqreg._errors import FEW_ROWS, DataError, Unidentified
from cqreg._models.rif.estimator import Problem, Regressions
from cqreg._report.terms import by_term
from cqreg._solvers.absorbed.elimination import Panel
from cqreg._support.arrays import Array
from cqreg._support.checks import listing

EFFECTS = "absorbed effects"


@dataclass(frozen=True)
class Gap:
    """Maps row weights to an array with a row for each of `keys`, and a column a quantile.

    `problems` are those of the `groups`, the base first. `terms` has each term's columns, and
    `constant` is the name of the remainder.
    """

    groups: Sequence[Group]
    problems: Sequence[Problem]
    terms: dict[str, list[int]]
    constant: str

    @classmethod
    def of(cls, design: Design, groups: Sequence[Group], problems: Sequence[Problem]) -> Gap:
        terms = by_term(design.regressors.names)
        terms.pop(INTERCEPT, None)
        return cls(groups, problems, terms, EFFECTS if design.absorbed else INTERCEPT)

    @property
    def keys(self) -> list[str]:
        split = (f"{part}: {term}" for part in PARTS for term in (*self.terms, self.constant))
        return [*PARTS, "base", "counterfactual", "other", *split]

    def fits(self, weights: Array) -> Iterator[Regressions]:
        for group, problem in zip(self.groups, self.problems, strict=True):
            if not (own := weights * group.rows).any():
                raise Unidentified(FEW_ROWS)
            yield problem.solve(own)

    def covers(self, base: Regressions, weights: Array) -> bool:
        """Whether the base's rows determine the sum of effects in each of the other group's."""
        if (within := base.regression.within) is None:
            return True
        both = (weights > 0) & (self.groups[0].rows | self.groups[1].rows)
        return Panel.of(within.panel.factors, both).n_effects == within.panel.n_effects

    def __call__(self, weights: Array) -> Array:
        base, other = fits = tuple(self.fits(weights))
        if not self.covers(base, weights):
            raise Unidentified(FEW_ROWS)
        regressors, own, theirs = base.problem.regressors, base.values(), other.values()
        shares = np.zeros((2, len(weights)))
        for share, fit in zip(shares, fits, strict=True):
            share[fit.regression.rows] = fit.regression.weights
        before, after = shares @ regressors.T

        effects = np.zeros(len(own))
        if within := base.regression.within:
            change = within.panel.factors.sums(shares[1] - shares[0])
            for j in np.flatnonzero(np.isfinite(own).all(axis=1)).tolist():
                rest = base.rif(j) - own[j] @ regressors[:, base.regression.rows]
                effects[j] = change @ within.equations.effects(rest)

        def by_terms(parts: Array) -> list[Array]:
            return [parts[:, columns].sum(axis=1) for columns in self.terms.values()]

        composition = np.array([*by_terms((after - before) * own), effects])
        structure = np.array([*by_terms(after * (theirs - own)), np.zeros(len(own))])
        total, explained = other.points - base.points, composition.sum(axis=0)
        structure[-1] = total - explained - structure.sum(axis=0)
        parts = total, explained, total - explained
        levels = base.points, base.points + explained, other.points
        table = np.vstack([*parts, *levels, composition + structure, composition, structure])
        return np.where(base.identified & other.identified, table, np.nan)

    def checked_fits(self, design: Design) -> list[Regressions]:
        """The full sample's. It is an error if one group lacks what the other has."""
        for group in self.groups:
            design_of(design, group)
        fits, absorbed = list(self.fits(design.weights)), design.absorbed
        for group, fit in zip(self.groups, fits, strict=True):
            if absorbed and (lost := fit.regression.null.any(axis=0)).any():
                raise DataError(
                    f"In the group {group.label}, the effects of {listing(absorbed.names)} leave "
                    f"{listing(np.array(design.regressors.names)[lost])} undetermined, and a "
                    "decomposition fits every term in both groups. Take it out, or absorb less."
                )
        if absorbed and not self.covers(fits[0], design.weights):
            base, other = (group.label for group in self.groups)
            raise DataError(
                f"The group {other} has levels of {listing(absorbed.names)} that the base, {base}, "
                "lacks or does not connect, so the base's effects there are unknown. Keep the "
                "levels that both have with subset=, or absorb coarser ones."
            )
        return fits
