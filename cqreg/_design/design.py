"""The design: a model's formulas evaluated on its sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from cqreg._design import columns as cols
from cqreg._design.absorbed import Absorbed, base_columns, explained_error, explained_margins
from cqreg._design.columns import Column, Columns
from cqreg._design.encoder import INTERCEPT, CollinearError, Encoder, evaluate_column
from cqreg._design.evaluation import Outline
from cqreg._design.limits import Limits, place_outcome
from cqreg._design.links.graph import Dependence, Links
from cqreg._design.links.stated import stated_rules
from cqreg._design.precision import factorise_stored
from cqreg._design.sample import Sample, selection_flags
from cqreg._design.splines import refuse_heaped_splines
from cqreg._errors import DataError, FormulaError
from cqreg._formula.specification import ParsedSpecification, Specification
from cqreg._formula.terms import Equation, Term, TermList
from cqreg._solvers.whitening import Factor, factorise, inverse_of
from cqreg._support.arrays import Array, Mask, is_constant
from cqreg._support.checks import counted, listing

SURPLUS = "surplus instrument"


@dataclass(frozen=True)
class Block:
    """A design matrix of full rank, with the encoder that made it and its triangular factor.

    `matrix` is (k, n), and `upper` (k, k).
    """

    encoder: Encoder
    matrix: Array
    upper: Array

    @property
    def names(self) -> tuple[str, ...]:
        return self.encoder.names

    @property
    def intercept(self) -> int | None:
        """The position of the constant column, however it is called."""
        return next((k for k, row in enumerate(self.matrix) if is_constant(row)), None)

    def adding_to_constant(self) -> dict[str, float]:
        """The columns that hide an intercept, as a full set of dummies does, with their weights."""
        if self.intercept is not None:
            return {}
        ones = np.ones(self.matrix.shape[1])
        relations = factorise(np.vstack([self.matrix, ones]), ones).null
        return {
            self.names[k]: relation[k]
            for relation in relations
            for k in np.flatnonzero(relation[:-1])
        }


@dataclass(frozen=True)
class Endogeneity:
    """The first stage's data. The last `n_excluded` of its regressors are the instruments.

    `dependent` labels the left-hand terms that are functions of an endogenous variable, and
    `dependent_used` those of them that enter the first stage all the same.
    """

    encoder: Encoder
    values: Array
    regressors: Block
    n_excluded: int
    dependent: tuple[str, ...]
    dependent_used: tuple[str, ...]


@dataclass(frozen=True)
class Design:
    """`regressors` leaves out the control terms, which exist only after the first stage.

    In a selection model this is the outcome equation on the selected rows, and `selection` is
    the first equation on all of them. With `absorbed` factors no block has an intercept, and the
    triangular factors are those of the columns less the effects.

    `outcome` and `weights` are (n,).
    """

    specification: Specification
    parsed: ParsedSpecification
    sample: Sample
    links: Links
    outcome_name: str
    outcome: Array
    weights: Array
    limits: Limits
    regressors: Block
    endogeneity: Endogeneity | None = None
    selection: Design | None = None
    absorbed: Absorbed | None = None

    @property
    def nobs(self) -> int:
        return len(self.sample)

    @property
    def whole(self) -> Design:
        """The design that has every row of the sample."""
        return self.selection or self

    def variables(self, terms: tuple[Term, ...]) -> tuple[str, ...]:
        """The data's variables behind some terms, seen through derived columns."""
        return Dependence(self.sample.columns, self.links.edges).variables(terms)

    def with_links(self, links: Links, columns: Columns) -> Design:
        """The same design with further links, and the columns that they read."""
        sample = replace(self.sample, columns={**self.sample.columns, **columns})
        links = replace(links, rules={**self.links.rules, **links.rules})
        return replace(self, sample=sample, links=links)

    def without_gaps(self, name: str) -> list[Column]:
        """A variable's column or, if it has gaps, those of the terms that fill them."""
        if not cols.is_missing(column := self.sample.columns[name]).any():
            return [column]
        blocks = [self.regressors, *([self.endogeneity.regressors] if self.endogeneity else [])]
        return [
            regressor
            for block in blocks
            for regressor, term in zip(block.matrix, block.encoder.sources, strict=True)
            if term and len(term.factors) == 1 and name in term.names
        ]


def build_design(
    specification: Specification,
    parsed: ParsedSpecification,
    sample: Sample,
    links: Links,
    *,
    dependent_in_first_stage: bool = False,
    earlier_coding: bool = False,
) -> Design:
    """`links` are the recognised ones, to which the design adds those stated."""
    equation, extra = parsed.equation, parsed.extra_terms
    build = partial(_design, specification, parsed, earlier_coding)
    if parsed.selection is None:
        return build(equation, extra, sample, links, dependent_in_first_stage)
    selection = build(parsed.selection, (), sample, links, False)
    links = links if links.as_released else selection.links
    selected = sample.take(_selected_rows(selection))
    try:
        design = build(equation, extra, selected, links, False)
    except DataError as error:
        rows = counted(len(selected), "selected row")
        error.args = (f"In the outcome equation, whose sample is the {rows}: {error}",)
        raise
    return replace(design, selection=selection)


def _selected_rows(selection: Design) -> Mask:
    selected = selection_flags(selection.outcome, selection.outcome_name)
    if selected.any() and not selected.all():
        return selected
    message = (
        f"{selection.outcome_name!r} is {int(selected[0])} in every row of the sample. A "
        "selection model needs both selected and unselected rows."
    )
    if lost := selection.sample.n_missing:
        message += (
            f" Missing values dropped {counted(lost, 'row')}: the selection equation needs its "
            "variables in every row, and the outcome equation in the selected ones. If the "
            "outcome is missing exactly where it is not selected, select by a new column, as in "
            "data['seen'] = data['wage'].notna()."
        )
    raise DataError(message)


def _design(
    specification: Specification,
    parsed: ParsedSpecification,
    earlier_coding: bool,
    equation: Equation,
    extra: tuple[Term, ...],
    sample: Sample,
    links: Links,
    dependent_in_first_stage: bool,
) -> Design:
    """One equation, with the `extra` terms that its options name."""
    weights = np.ones(len(sample))
    if specification.weights is not None:
        weights = cols.as_numbers(sample.columns[specification.weights], specification.weights)
        weights = weights / weights.mean()
    links, sample = _with_statements(parsed, equation.terms + extra, links, sample)
    dependence = Dependence(sample.columns, links.edges)
    dependence.refuse_circles(equation, extra)
    dependent = dependence.on_endogenous(equation, equation.exogenous)
    absorbed = Absorbed.of(parsed.absorbed, sample.columns, weights) if parsed.absorbed else None
    coder = _Coder(sample, weights, absorbed, earlier_coding)
    regressors = _regressors(equation, dependent, coder)
    endogeneity = None
    if equation.endogenous:
        exogenous = equation.exogenous
        if parsed.first_stage_exog is not None:
            exogenous = parsed.first_stage_exog.terms
        elif not dependent_in_first_stage:
            exogenous = tuple(term for term in exogenous if term not in dependent)
        endogeneity = Endogeneity(
            *_endogenous_values(equation, sample),
            *_first_stage_regressors(equation, exogenous, coder),
            tuple(term.label for term in dependent),
            tuple(term.label for term in dependence.on_endogenous(equation, exogenous)),
        )
    label = equation.outcome.label
    limits = Limits()
    if equation is not parsed.selection:
        limits = Limits.of(specification.left, specification.right, sample.columns)
    outcome = evaluate_column(equation.outcome, sample.columns, sample.context)
    outcome = place_outcome(outcome, label, limits) if limits else outcome
    return Design(
        specification, parsed, sample, links, label, outcome, weights, limits,
        regressors, endogeneity, None, absorbed,
    )  # fmt: skip


def _with_statements(
    parsed: ParsedSpecification, terms: tuple[Term, ...], links: Links, sample: Sample
) -> tuple[Links, Sample]:
    if not parsed.derived:
        return links, sample
    used = parsed.names_behind(terms)
    rules, sample = stated_rules({k: t for k, t in parsed.derived.items() if k in used}, sample)
    return replace(links, rules={**links.rules, **rules}), sample


@dataclass(frozen=True)
class _Coder:
    """Turns terms into a block of full rank. `earlier` is as in `Setup.earlier_coding`."""

    sample: Sample
    weights: Array
    absorbed: Absorbed | None
    earlier: bool

    def block(
        self, terms: TermList, last: tuple[Term, ...], may_drop: Callable[..., bool]
    ) -> Block:
        """The `last` terms come last. A collinear column is refused unless `may_drop`, which is
        given its term and those of the columns that explain it.
        """
        sample, absorbed = self.sample, self.absorbed
        encoder, matrix = self._learn(terms, last)
        factor = self._factorise(encoder, matrix)
        if absorbed and (bases := base_columns(factor.null, encoder, sample, self.earlier)):
            kept = np.setdiff1d(np.arange(len(matrix)), bases)
            encoder, matrix = encoder.pick(kept), matrix[kept]
            factor = self._factorise(encoder, matrix)
        if absorbed and len(factor.null) and not self.earlier:
            encoder, matrix = self._learn(terms, last, explained_margins(terms, sample, absorbed))
            factor = self._factorise(encoder, matrix)
        for relation in factor.null:
            if not may_drop(*(encoder.sources[k] for k in np.flatnonzero(relation)[::-1])):
                refuse_heaped_splines(relation, encoder, sample)
                names, labels = encoder.names, [t.label if t else "1" for t in encoder.sources]
                raise CollinearError(
                    str(collinearity_error(relation, names, absorbed)),
                    [names[k] for k in np.flatnonzero(relation)],
                    dict(zip(names, labels, strict=True)),
                )
        if not factor.kept.all():
            encoder, matrix = encoder.pick(np.flatnonzero(factor.kept)), matrix[factor.kept]
        return Block(encoder, matrix, factor.upper)

    def _factorise(self, encoder: Encoder, matrix: Array) -> Factor:
        within = self.absorbed.within(matrix) if self.absorbed else matrix
        columns = {} if self.earlier else self.sample.columns
        return factorise_stored(encoder, columns, matrix, within, self.weights)

    def _learn(
        self, terms: TermList, last: tuple[Term, ...], hidden: tuple[Term, ...] = ()
    ) -> tuple[Encoder, Array]:
        """Encode all terms together, the `hidden` too, so that factors lose the right levels."""
        sample, absorbed = self.sample, self.absorbed
        if absorbed:  # The effects are the intercept, and take the place of an array's constant.
            own = (t for t in terms.terms if terms.intercept or not _is_constant_column(t, sample))
            terms = TermList((*hidden, *own), intercept=True)
        encoder, matrix = Encoder.learn(terms, sample.columns, sample.context, len(sample))
        if absorbed:
            shown = [k for k, term in enumerate(encoder.sources) if term not in (None, *hidden)]
            encoder, matrix = encoder.pick(shown), matrix[shown if hidden else slice(1, None)]
        if absorbed and not len(matrix):
            raise FormulaError(
                "The formula has no regressors beside the absorbed effects. Add one."
            )
        if not len(matrix):
            raise FormulaError(
                "The formula has no regressors. Write 'y ~ 1' for an intercept alone."
            )
        require_rows(len(sample), len(matrix) + (absorbed.n_effects if absorbed else 0))
        order = np.argsort([source in last for source in encoder.sources], kind="stable")
        if (np.diff(order) > 0).all():
            return encoder, matrix
        return encoder.pick(order), matrix[order]


def _regressors(equation: Equation, dependent: tuple[Term, ...], coder: _Coder) -> Block:
    """An endogenous variable is not repeated beside a basis of its own, as in poly(d, 2)."""
    return coder.block(
        TermList(equation.regressors, equation.intercept),
        equation.endogenous,
        lambda term, *others: term in equation.endogenous and bool(set(others) & set(dependent)),
    )


def _endogenous_values(equation: Equation, sample: Sample) -> tuple[Encoder, Array]:
    """A factor has a dummy for each level but its base."""
    columns, context, n = sample.columns, sample.context, len(sample)
    factors = (factor for term in equation.endogenous for factor in term.factors)
    if any(Outline.of(factor, columns, context, n).categorical for factor in factors):
        terms = TermList(equation.endogenous, intercept=True)
        encoder, matrix = Encoder.learn(terms, columns, context, n)
        return encoder.pick(range(1, len(matrix))), matrix[1:]
    rows = [evaluate_column(term, sample.columns, sample.context) for term in equation.endogenous]
    terms = TermList(equation.endogenous)
    return Encoder.learn(terms, sample.columns, sample.context, len(sample))[0], np.array(rows)


def _first_stage_regressors(
    equation: Equation, exogenous: tuple[Term, ...], coder: _Coder
) -> tuple[Block, int]:
    excluded, sample = equation.excluded, coder.sample
    if INTERCEPT in sample.columns and cols.distinct(sample.columns[INTERCEPT], 2) == 1:
        # A design matrix's own intercept gives way to the first stage's.
        exogenous = tuple(term for term in exogenous if term.label != INTERCEPT)
    terms = TermList(tuple(dict.fromkeys(exogenous + equation.instruments)), intercept=True)
    n_excluded = 0
    if excluded:  # Exogenous columns may add up to the first stage's own intercept.
        block = coder.block(terms, excluded, lambda term, *_: term not in excluded)
        n_excluded = sum(source in excluded for source in block.encoder.sources)
    if n_excluded < len(equation.endogenous):
        have = counted(n_excluded, "instrument") if n_excluded else "no instrument"
        raise FormulaError(
            f"The formula has {counted(len(equation.endogenous), 'endogenous variable')} and "
            f"{have} excluded from the outcome equation. Each endogenous variable needs one: "
            "in 'y ~ x | d ~ z', z must not be among the x."
        )
    return block, n_excluded


def _is_constant_column(term: Term, sample: Sample) -> bool:
    column = sample.columns[term.label] if term.is_column else None
    return isinstance(column, np.ndarray) and column.dtype.kind == "f" and is_constant(column)


def factorise_within(matrix: Array, weights: Array, absorbed: Absorbed | None) -> Factor:
    return factorise(absorbed.within(matrix) if absorbed else matrix, weights)


def require_rows(n: int, p: int) -> None:
    if n <= p:
        raise DataError(
            f"The sample has {counted(n, 'row')} for {counted(p, 'coefficient')}. "
            "Use more rows or fewer terms."
        )


def collinearity_error(
    relation: Array, names: tuple[str, ...], absorbed: Absorbed | None = None
) -> DataError:
    if absorbed:
        return explained_error(relation, names, absorbed)
    *others, last = (names[k] for k in np.flatnonzero(relation))
    if not others:
        return DataError(f"{last!r} is zero in every row of the sample. Take it out.")
    if others == [INTERCEPT]:
        return DataError(f"{last!r} is constant in the sample, like 'Intercept'. Take it out.")
    advice = "Take one of these columns out."
    if last.startswith(("cc(", "cr(", "cs(")) and INTERCEPT in others:
        advice = "Add constraints='center' to the spline."
    return DataError(
        f"{last!r} is collinear with {listing(others)}: it is an exact linear combination of "
        f"them. {advice}"
    )


def with_surplus(design: Design) -> Design:
    """Add the combinations of instruments that explain none of the endogenous variables.

    The others are needed to tell those variables from their controls. This choice does not depend
    on the instruments' order or units. The added columns cannot be computed for new rows.
    """
    first, own = design.endogeneity, design.regressors
    assert first is not None
    k, weights = first.n_excluded, design.weights
    instruments = first.regressors.matrix[-k:]
    inverse = inverse_of(first.regressors.upper)
    values = design.absorbed.within(first.values) if design.absorbed else first.values
    explained = (values * weights) @ first.regressors.matrix.T @ inverse[:, -k:]
    explained /= np.linalg.norm(explained, axis=1, keepdims=True)
    surplus = (inverse[-k:, -k:] @ null_space(explained)).T @ instruments
    matrix = np.vstack([own.matrix, surplus])
    factor = factorise_within(matrix, weights, design.absorbed)
    added = range(1, int(factor.kept.sum()) - len(own.matrix) + 1)
    encoder = replace(
        own.encoder,
        names=(*own.names, *(f"{SURPLUS} {number}" for number in added)),
        sources=own.encoder.sources + first.regressors.encoder.sources[-1:] * len(added),
    )
    return replace(design, regressors=Block(encoder, matrix[factor.kept], factor.upper))
