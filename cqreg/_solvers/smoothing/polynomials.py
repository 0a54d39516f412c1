"""Polynomial bases in several variables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from cqreg._solvers.whitening import factorise
from cqreg._support.arrays import Array
from cqreg._support.memory import require_memory


@dataclass(frozen=True)
class Polynomial:
    """The monomials in standardised variables that are independent in a sample, 1 first.

    For each term, `factors` lists the variables to multiply, with -1 for none.
    """

    centres: Array
    spreads: Array
    factors: Array

    @classmethod
    def learn(cls, variables: Array, weights: Array, degree: int) -> Polynomial:
        count, n = variables.shape
        size = comb(count + degree, degree)
        require_memory(
            2 * size * (n + size),
            f"A polynomial of degree {degree} in {count} variables",
            "Use fewer variables or a lower degree.",
        )
        centres = variables @ weights / weights.sum()
        spreads = np.sqrt((variables - centres[:, None]) ** 2 @ weights / weights.sum())
        factors = np.array(list(combinations_with_replacement(range(-1, count), degree)))
        whole = cls(centres, np.where(spreads > 0, spreads, 1.0), factors)
        return cls(centres, whole.spreads, factors[factorise(whole(variables), weights).kept])

    def standardise(self, variables: Array) -> Array:
        scaled: Array = (variables - self.centres[:, None]) / self.spreads[:, None]
        return scaled

    def __call__(self, variables: Array) -> Array:
        padded = np.vstack([self.standardise(variables), np.ones(variables.shape[1])])
        return np.array([padded[term].prod(axis=0) for term in self.factors])
