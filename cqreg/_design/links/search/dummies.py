"""Find the 0/1 columns that are the levels of one factor: never two at once, beyond chance."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln

from cqreg._support.arrays import Array, Mask, blocks

# The chance allowed for any false grouping, which is shared among the pairs of dummies that are
# rare enough to miss each other by accident.
_FALSE_ALARM, _RARE_PAIR = 0.02, 1e-4
_STEM = re.compile(r"(.+[_.\[])[^_.\[]+|(\D+)\d+")


def exclusive_sets(dummies: Mapping[str, Mask]) -> tuple[tuple[str, ...], ...]:
    """Sets of two or more dummies, each in the order given."""
    names = list(dummies)
    if len(names) < 2:
        return ()
    n, together = len(dummies[names[0]]), np.zeros((len(names),) * 2)
    for block in blocks(n, len(names)):
        matrix = np.array([dummy[block] for dummy in dummies.values()], np.float32)
        together += matrix @ matrix.T
    apart, counts = together == 0, together.diagonal()
    if not apart.any():
        return ()
    rare = np.triu(_chance_apart(counts[:, None], counts, n) > _RARE_PAIR, 1).sum()
    level, free, sets = _FALSE_ALARM / max(rare, 1), apart.any(axis=1), []
    stems = [(match[1] or match[2]) if match else None for match in map(_STEM.fullmatch, names)]
    while factors := _factors(stems, apart & free & free[:, None], counts, n, level):
        # A dummy can exclude some levels of another factor, as a law does the years before it.
        for members in sorted(factors, key=len, reverse=True):
            if free[members].all():
                free[members] = False
                sets.append(sorted(members))
    return tuple(tuple(names[k] for k in members) for members in sorted(sets))


def _factors(
    stems: list[str | None], apart: Mask, counts: Array, n: int, level: float
) -> list[list[int]]:
    """Sets that cover the dummies which have one, and that may overlap."""
    factors, covered = [], apart.sum(axis=1) == 0
    for seed in np.argsort(-counts, kind="stable").tolist():
        if not covered[seed] and (members := _factor_around(seed, stems, apart, counts, n, level)):
            factors.append(members)
            covered[members] = True
    return factors


def _chance_apart(first: Array, second: Array, n: int) -> Array:
    """That two dummies with these counts, placed at random, share no row."""
    rest = np.maximum(n - first - second, -1)
    logarithm = gammaln(n - first + 1) + gammaln(n - second + 1) - gammaln(n + 1)
    chance: Array = np.exp(logarithm - gammaln(rest + 1))
    return chance


def _factor_around(
    seed: int, stems: list[str | None], apart: Mask, counts: Array, n: int, level: float
) -> list[int]:
    """Gather the dummies that fit, and drop those that could miss the others by accident."""
    alike = [stem is not None and stem == stems[seed] for stem in stems]
    nearest = np.flatnonzero(apart[seed]).tolist()
    nearest.sort(key=lambda k: (not alike[k], abs(k - seed)))
    members = [seed]
    # A rare stranger that joins by accident bars true levels, which get a second turn.
    for _ in range(2):
        for k in nearest:
            members += [k] if apart[members, k].all() else []
        while len(members) > 1:
            chances = _chance_apart(counts[members], counts[members].sum() - counts[members], n)
            if chances.max() <= level:
                break
            nearest.remove(members.pop(1 + int(chances[1:].argmax())))
    if len(members) < 2:
        return []
    # A level too rare to tell belongs to the factor whose name it shares.
    if sum(alike[k] for k in members) > 1:
        for k in np.flatnonzero(alike).tolist():
            members += [k] if apart[members, k].all() else []
    return members
