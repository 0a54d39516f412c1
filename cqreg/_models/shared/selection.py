"""What the sample selection models share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqreg._design.arrays import ArrayTable
from cqreg._design.columns import is_missing
from cqreg._design.design import Design
from cqreg._design.links.graph import Dependence
from cqreg._design.setup import Setup
from cqreg._errors import FormulaError, SpecificationWarning, WeakInstrumentWarning
from cqreg._fit.first_stage import WEAK
from cqreg._fit.options import Options
from cqreg._fit.record import FirstStageRecord
from cqreg._fit.solution import Note, Solution
from cqreg._formula.specification import Description, ParsedSpecification
from cqreg._formula.syntax import written
from cqreg._formula.terms import Term, names_in
from cqreg._inference.instruments import Strength, instrument_strength
from cqreg._models.shared.base import Model, OptionsT, Self
from cqreg._models.shared.inputs import read_inputs
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted, listing
from cqreg._support.traits import naming_models
from cqreg.first_stage._base import FirstStageData

# Within this many standard errors of zero, a correction for selection hardly moves least squares.
SLIGHT_SELECTION = 1.0


@dataclass(frozen=True)
class Instruments:
    """The exogenous variables (l, m) in the selected rows. The last `n_excluded` are instruments.

    The first is the intercept. `instrumented` places the endogenous columns among the regressors.
    """

    design: Design
    names: Sequence[str]
    matrix: Array
    n_excluded: int
    instrumented: list[int]

    @classmethod
    def of(cls, design: Design, *, with_selectors: bool) -> Instruments | None:
        """`with_selectors` makes instruments of the selection equation's variables too."""
        first = design.endogeneity
        if first is None:
            return None
        moving = {*first.dependent, *(term.label for term in design.parsed.equation.endogenous)}
        sources = enumerate(design.regressors.encoder.sources)
        instrumented = [k for k, term in sources if term and term.label in moving]
        names, matrix = first.regressors.names, first.regressors.matrix
        included, whole = len(names) - first.n_excluded, design.whole
        if with_selectors:
            names += whole.regressors.names
            matrix = np.vstack([matrix, whole.regressors.matrix[:, whole.outcome == 1]])
        kept = np.flatnonzero(Whitened.of(matrix, design.weights)[1].kept)
        if first.n_excluded < len(instrumented):
            columns = [design.regressors.names[k] for k in instrumented]
            raise FormulaError(
                f"{listing(columns)} are endogenous, and the formula has only "
                f"{counted(first.n_excluded, 'instrument')}. Each column needs one: instrument "
                "d**2 with z**2, and d:x with z:x."
            )
        return cls(
            design, [names[k] for k in kept], matrix[kept], len(kept) - included, instrumented
        )

    def first_stage(
        self, corrections: dict[str, Array], clusters: Positions | None
    ) -> tuple[FirstStageRecord, list[Note]]:
        """Least squares given the `corrections` for selection, which are no instruments."""
        design, included = self.design, len(self.names) - self.n_excluded
        names = [*self.names[:included], *corrections, *self.names[included:]]
        matrix = np.vstack([self.matrix[:included], *corrections.values(), self.matrix[included:]])
        whitened, factor = Whitened.of(matrix, design.weights)
        n_excluded = int(factor.kept[-self.n_excluded :].sum())
        endogenous = design.regressors.matrix[self.instrumented]
        if n_excluded < len(endogenous):
            raise FormulaError(
                "The correction for selection leaves the instruments no variation. Add to "
                "selection= a variable that is neither a regressor nor an instrument."
            )
        if clusters is not None:
            clusters = clusters[design.whole.outcome == 1]

        def strength(values: Array) -> Strength:
            data = FirstStageData(whitened.matrix, whitened, values)
            return instrument_strength(data, n_excluded, design.weights, clusters)

        found = list(map(strength, endogenous))
        record = FirstStageRecord(
            tuple(design.regressors.names[k] for k in self.instrumented),
            tuple(name for name, kept in zip(names, factor.kept, strict=True) if kept),
            np.array([each.coefficients for each in found]),
            np.array([each.errors for each in found]),
            np.array([(each.f_stat, each.f_pvalue, each.partial_r2, 1.0) for each in found]),
            None,
            {},
        )
        # Sanderson and Windmeijer's (2016) F: what the instruments move apart from the others.
        moved, notes = whitened.whiten(record.params)[:, -n_excluded:], []
        for k, name in enumerate(record.endogenous):
            others = np.arange(len(moved)) != k
            slopes = np.linalg.lstsq(moved[others].T, moved[k], rcond=None)[0]
            f_stat = strength(endogenous[k] - slopes @ endogenous[others]).f_stat
            f_stat *= n_excluded / (n_excluded - others.sum())
            if f_stat < WEAK:
                given = " given the other endogenous columns" * bool(others.any())
                text = (
                    f"The instruments for {name!r} are weak: among the selected rows the "
                    f"first-stage F{given} is {f_stat:.3g}, under {WEAK}. Estimates and intervals "
                    "are unreliable. Find stronger instruments."
                )
                notes.append(Note(text, WeakInstrumentWarning))
        return record, notes


class SelectionModel(Model[OptionsT]):
    """A model of an outcome that is seen only in selected rows.

    Parameters
    ----------
    endog, exog : array or data frame
        The outcome and its regressors. They may be missing in rows that are not selected.
    selected : array
        1 where the row is selected, and 0 elsewhere.
    selection_exog : array or data frame
        The regressors of the selection equation. No intercept is added to either equation.
    endogenous, instruments : array or data frame, optional
        For the models that take them: the endogenous regressors, and the instruments.
    **options
        The other keyword arguments of `from_formula`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        selected: Any,
        selection_exog: Any,
        *,
        endogenous: Any = None,
        instruments: Any = None,
        **options: Any,
    ) -> None:
        if not isinstance(endog, Setup):
            table = ArrayTable(selected, selection_exog, endog, exog, endogenous, instruments)
            roles, selection = (
                table.equation(endog, exog, endogenous, instruments),
                table.selection(selected, selection_exog),
            )
            same = type(self).from_formula(roles, table.frame, selection=selection, **options)
            endog, exog = same._setup, same._options
        super().__init__(endog, exog)

    @classmethod
    def _on(cls: type[Self], setup: Setup, options: Options) -> Self:
        return cls(setup, options, None, None)

    @classmethod
    def _create(
        cls: type[Self], data: Any, subset: Any, missing: str, options: Options, **described: Any
    ) -> Self:
        """Instruments move the endogenous regressors, and so selection: its equation gains them."""
        setup = read_inputs(data, subset, missing, options, described, cls._traits)
        if setup.parsed.equation.endogenous and not cls._traits.instruments:
            raise FormulaError(
                "This model takes no '| endogenous ~ instruments' part. Under selection, only "
                + naming_models("<selection instruments> do.")
            )
        # First by name alone, as the design may fail where that regressor has gaps.
        _refuse_endogenous_selectors(setup.parsed, Dependence(setup.sample.columns, {}))
        gaps = {name for name, column in setup.sample.columns.items() if is_missing(column).any()}
        added = [term for term in _left_out(setup.parsed) if gaps.isdisjoint(term.names)]
        if added:
            described["selection"] = _with_terms(described["selection"], added)
            setup = read_inputs(data, subset, missing, options, described, cls._traits)
        model, design = cls._on(setup, options), setup.design
        dependence = Dependence(design.sample.columns, design.links.edges)
        _refuse_endogenous_selectors(setup.parsed, dependence)
        model._check()
        return model

    @classmethod
    def _require_selection(cls, selection: object) -> None:
        if selection is None:
            raise FormulaError(
                "A selection model needs selection=, a formula for who is selected, such as "
                "selection='inlf ~ educ + age + kidslt6'."
            )

    @property
    def _has_exclusion(self) -> bool:
        """Whether some variable is left to identify selection, after any endogenous ones."""
        design, first = self._design, self._design.endogeneity
        assert design.parsed.selection is not None
        equation = design.parsed.equation
        own = set(design.whole.variables(design.parsed.selection.regressors))
        own -= set(design.variables(equation.regressors))
        if first and first.n_excluded <= len(first.values) + len(first.dependent):
            own -= set(design.variables(equation.instruments))
        return bool(own)

    def _no_exclusion(self, consequence: str) -> str:
        if self._design.endogeneity is None:
            return NO_EXCLUSION.format(consequence)
        return (
            "Every variable of the selection equation is a regressor, or is needed as an "
            f"instrument{consequence}. Add to selection= a further variable that is excluded from "
            "the outcome equation."
        )

    def _instrumented(
        self,
        solution: Solution,
        instruments: Instruments,
        corrections: dict[str, Array],
        clusters: Positions | None,
    ) -> Solution:
        """With its first stage, given the `corrections` for selection in the selected rows."""
        record, notes = instruments.first_stage(corrections, clusters)
        absent = _left_out(self._design.parsed)
        if absent:
            text = (
                f"The selection equation lacks {listing(term.label for term in absent)}, missing "
                "in some rows that are not selected. If an endogenous regressor affects selection, "
                "so do its instruments, and the estimates are biased. Use instruments that are "
                "known for everyone; if few are missing, add them to selection= to drop those rows."
            )
            notes.append(Note(text, SpecificationWarning))
        return replace(solution, first_stage=record, notes=[*notes, *solution.notes])


def _left_out(parsed: ParsedSpecification) -> list[Term]:
    """The instruments that read a variable which the selection equation does not."""
    assert parsed.selection is not None
    used = set(names_in(parsed.selection.regressors))
    return [term for term in parsed.equation.excluded if not used.issuperset(term.names)]


def _with_terms(formula: Description, terms: list[Term]) -> Description:
    if not isinstance(formula, str):
        return {**formula, "exogenous": [*formula["exogenous"], *(term.label for term in terms)]}
    parts = ((written(f.label) if f.is_column else f.label for f in term.factors) for term in terms)
    return " + ".join([formula, *map(":".join, parts)])


def _refuse_endogenous_selectors(parsed: ParsedSpecification, dependence: Dependence) -> None:
    assert parsed.selection is not None
    for term in dependence.on_endogenous(parsed.equation, parsed.selection.regressors):
        raise FormulaError(
            f"{term.label!r} is endogenous, or a function of what is, so it cannot be in "
            "selection=: the correction for selection would then be endogenous too, and bias the "
            "estimates. Take it out. Its instruments stand for it there."
        )


NO_EXCLUSION = (
    "Every variable of the selection equation is also in the outcome equation{}. Add to "
    "selection= a variable that is excluded from the outcome equation."
)
FOR_VARYING_SCALE = "qregsel with the same formulas, whose slopes may differ by quantile"
