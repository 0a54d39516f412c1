"""The absorbed factors' levels in the sample, and at other rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.encoder import Encoder
from cqreg._design.evaluation import Outline
from cqreg._design.sample import Sample
from cqreg._errors import DataError, FormulaError
from cqreg._formula.specification import ParsedSpecification
from cqreg._formula.syntax import written
from cqreg._formula.terms import BOTH_SPELLINGS, Factor, Term, TermList, label_of, names_in
from cqreg._solvers.absorbed.elimination import NormalEquations, Panel, sweep
from cqreg._solvers.absorbed.factors import Factors, sum_of_effects
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted, listing
from cqreg._support.memory import require_memory


@dataclass(frozen=True)
class Absorbed:
    """The factors, the one with the most `levels` first, and least squares on their dummies."""

    terms: tuple[Term, ...]
    levels: tuple[pd.Index, ...]
    equations: NormalEquations

    @classmethod
    def of(cls, terms: Sequence[Term], columns: Columns, weights: Array) -> Absorbed:
        coded = sorted(((t, *_coded(t, columns)) for t in terms), key=lambda each: -len(each[2]))
        terms, codes, levels = zip(*coded, strict=True)
        if len(levels[0]) < 2:
            raise DataError(
                f"{label_of(terms[0])!r} has one level in the sample, so there is nothing to "
                "absorb. Take it out."
            )
        others = sum(map(len, levels[1:]))
        require_memory(
            2 * others**2,
            f"Absorbing {counted(others, 'level')} beside those of {label_of(terms[0])!r}",
            "Only the largest factor is free of that cost: use coarser levels for the others.",
        )
        panel = Panel.of(Factors.of(list(codes)))
        return cls(tuple(terms), levels, NormalEquations(panel, panel.gather(weights)))

    @property
    def names(self) -> list[str]:
        return [label_of(term) for term in self.terms]

    @property
    def factors(self) -> Factors:
        return self.equations.panel.factors

    @property
    def n_effects(self) -> int:
        return self.equations.panel.n_effects

    def within(self, matrix: Array) -> Array:
        """A (k, n) matrix less what the effects explain; zero for a variable they explain fully."""
        return self.equations.panel.scatter(sweep(self.equations, matrix))

    def explains(self, column: Column | None) -> bool:
        """Whether a column of the sample is a sum of effects; for categories, any score of them."""
        if column is None:
            return False
        if cols.is_categorical(column):
            column = np.sqrt(2.0 + column.codes)
        return not self.within(np.nan_to_num(np.asarray(column, float))[None]).any()

    def effects_of(self, matrix: Array) -> Array:
        """The (k, levels) effects from least squares of each of k variables on the dummies."""
        panel = self.equations.panel
        return np.array([self.equations.effects(panel.gather(variable)) for variable in matrix])

    @property
    def variables(self) -> tuple[str, ...]:
        return names_in(self.terms)

    def codes_at(self, columns: Columns) -> Positions:
        """The levels of other rows, numbered as in `factors`."""
        by_factor = []
        for term, levels, first in zip(self.terms, self.levels, self.factors.offsets, strict=False):
            values = _index([np.asarray(columns[name]) for name in term.names], term.names)
            codes = levels.get_indexer(values)
            if (codes < 0).any():
                raise unseen_level(label_of(term), values[codes < 0].unique())
            by_factor.append(codes + first)
        codes = np.array(by_factor, np.int64)
        if (
            len(codes) > 1
            and (apart := np.abs(sum_of_effects(self._arbitrary, codes)) > 1e-6).any()
        ):
            raise DataError(
                f"In {counted(int(apart.sum()), 'row')}, the levels of {listing(self.names)} come "
                "from parts of the sample that no row connects, so the sum of their effects is "
                "not identified. Leave those rows out."
            )
        return codes

    @cached_property
    def _arbitrary(self) -> Array:
        """Effects that add up to zero in the sample's rows, and in no row that those leave open."""
        effects = np.random.default_rng(0).standard_normal(self.factors.n_levels)
        arbitrary: Array = effects - self.effects_of(self.factors.at_rows(effects)[None])[0]
        return arbitrary


def unseen_level(name: str, levels: Sequence[object]) -> DataError:
    return DataError(
        f"{name!r} has the level {listing(levels)}, which the fit has not seen, so it has no "
        "effect for it. Predict only for the levels in absorbed_effects."
    )


def _index(arrays: Sequence[Array], names: Sequence[str]) -> pd.Index:
    if len(arrays) > 1:
        return pd.MultiIndex.from_arrays(arrays, names=names)
    return pd.Index(arrays[0], name=names[0])


def _numbered(column: Column) -> tuple[Positions, Array]:
    """Codes and their labels. Counting is quicker than hashing, where integers lie close."""
    if column.dtype == np.int64 and int(column.max()) - (low := int(column.min())) < 4 * len(
        column
    ):
        offsets = column - low
        present = np.bincount(offsets) > 0
        return (np.cumsum(present) - 1)[offsets], np.flatnonzero(present) + low
    codes, labels = pd.factorize(column, sort=True)
    return codes, np.asarray(labels)


def _coded(term: Term, columns: Columns) -> tuple[Positions, pd.Index]:
    """Levels are in the order of their labels, so that the order of the rows changes nothing."""
    codes, parts = np.zeros(0, np.int64), []
    for name in term.names:
        own, labels = _numbered(columns[name])
        parts.append(labels)
        if len(parts) > 1:
            own, pairs = _numbered(codes * len(labels) + own)
            earlier, last = np.divmod(pairs, len(labels))
            parts = [*(part[earlier] for part in parts[:-1]), parts[-1][last]]
        codes = own
    return codes, _index(parts, term.names)


def absorb_as_text(absorb: Any, frame: pd.DataFrame) -> str:
    """The factors as terms. Any that come as arrays are added to `frame`, the model's own copy."""
    if isinstance(absorb, str):
        return written(absorb) if cols.has_column(frame, absorb) else absorb
    if isinstance(absorb, list | tuple) and len(absorb) < len(frame):
        return " + ".join(absorb_as_text(each, frame) for each in absorb)
    if isinstance(absorb, pd.DataFrame):
        return absorb_as_text([column for _, column in absorb.items()], frame)
    if len(cols.shape_of(absorb)) == 2:
        return absorb_as_text(list(np.asarray(absorb).T), frame)
    column = cols.argument_column(frame, absorb, "absorb").array
    label = getattr(absorb, "name", None)
    name = label if isinstance(label, str) and label and "`" not in label else "group"
    if name in frame.columns and frame[name].array.equals(column):
        return written(name)
    free = (f"{name}{k}" if k > 1 else name for k in count(1))
    name = next(each for each in free if not cols.has_column(frame, each))
    frame[name] = column
    return written(name)


def without_singletons(parsed: ParsedSpecification, sample: Sample) -> Sample:
    """A row that is alone in a level is fitted exactly, and so tells nothing about the slopes."""
    for name in (name for term in parsed.absorbed for name in term.names):
        if name not in sample.columns:
            raise FormulaError(f"{name!r} must be a column of the data to be absorbed.")
    codes, kept = (
        [_coded(t, sample.columns)[0] for t in parsed.absorbed],
        np.ones(len(sample), bool),
    )
    while True:
        alone = [(np.bincount(factor, kept) == 1)[factor] & kept for factor in codes]
        if not np.any(alone):
            break
        kept &= ~np.any(alone, axis=0)
    if not kept.any():
        raise DataError(
            f"No rows are left to fit: each is alone in its level of "
            f"{listing(map(label_of, parsed.absorbed))}, or is once such rows are dropped. Absorb "
            "factors whose levels have several rows."
        )
    if kept.all():
        return sample
    return replace(sample.take(kept), n_singletons=sample.n_singletons + int((~kept).sum()))


def refuse_instruments(parsed: ParsedSpecification, columns: Columns) -> None:
    """R's ivreg writes instruments where a formula names its absorbed factors."""
    own = [term.factors[0] for term in parsed.equation.regressors if len(term.factors) == 1]
    regressors = {factor.label if factor.is_column else factor.categorised for factor in own}
    for term in parsed.absorbed:
        name, column, sign = term.names[0], columns.get(term.names[0]), None
        if len(term.names) > 1 or column is None:
            continue
        if name in regressors:
            sign = "is also a regressor"
        elif column.dtype.kind == "f" and np.any(column != np.floor(column)):
            sign = "has fractional values"
        elif cols.distinct(column, 3) == 2:
            sign = "has only two levels"
        if sign:
            factors = " + ".join(map(label_of, parsed.absorbed))
            raise FormulaError(
                f"{name!r} {sign}, so it looks like no factor to absorb. {BOTH_SPELLINGS} To "
                f"absorb it all the same, pass absorb={factors!r} and take that part out of "
                "the formula."
            )


def base_columns(null: Array, encoder: Encoder, sample: Sample, first: bool) -> list[int]:
    """The base level's column in each interaction whose dummies add up to what effects explain.

    With effects for people, 'educ:C(year)' loses a year, as 'C(year)' does to an intercept.
    Earlier releases took the `first` column. Other contrasts are left to `explained_margins`.
    """
    bases = []
    for relation in null:
        places = np.flatnonzero(relation)
        term = encoder.sources[places[0]]
        own = [k for k, source in enumerate(encoder.sources) if source == term]
        whole = len(own) > 1 and list(places) == own
        if not (whole and term and len(term.factors) > 1 and np.allclose(relation[places], 1.0)):
            continue
        coded = [
            (factor.label, name.removeprefix(factor.label))
            for factor in ([] if first else _categorical(term, sample))
            for name in _with_intercept(Term((factor,)), sample)[0].names[1:]
        ]
        if all(level.startswith("[T.") for _, level in coded):
            others = [f":{label}[{level[3:]}:" for label, level in coded]
            bases.append(min(own, key=lambda k: sum(o in f":{encoder.names[k]}:" for o in others)))
    return bases


def explained_margins(terms: TermList, sample: Sample, absorbed: Absorbed) -> tuple[Term, ...]:
    """What is left of an interaction without some of its factors, where the effects explain it.

    Beside these, as 'treated' beside 'treated:C(year, Sum)', the interactions get the contrasts
    that they would beside the effects' dummies.
    """
    margins, waiting = {}, list(terms.terms)
    for term in waiting:
        for factor in _categorical(term, sample) if len(term.factors) > 1 else ():
            if (margin := Term(tuple(f for f in term.factors if f != factor))) not in waiting:
                waiting.append(margin)
                margins[margin] = absorbed.within(_with_intercept(margin, sample)[1]).any()
    return tuple(margin for margin, is_left in margins.items() if not is_left)


def _categorical(term: Term, sample: Sample) -> list[Factor]:
    where = sample.columns, sample.context, len(sample)
    return [factor for factor in term.factors if Outline.of(factor, *where).categorical]


def _with_intercept(term: Term, sample: Sample) -> tuple[Encoder, Array]:
    return Encoder.learn(TermList((term,), True), sample.columns, sample.context, len(sample))


def explained_error(relation: Array, names: Sequence[str], absorbed: Absorbed) -> DataError:
    *others, last = (names[k] for k in np.flatnonzero(relation).tolist())
    effects = f"the effects of {listing(absorbed.names)}"
    if others:
        return DataError(
            f"{last!r} is collinear with {listing(others)} and {effects}: it is an exact linear "
            "combination of them. Take one of these columns out."
        )
    return DataError(
        f"{last!r} is explained fully by {effects}, as a variable that never changes within a "
        "level is. Its coefficient cannot be told from them: take it out, or absorb less."
    )
