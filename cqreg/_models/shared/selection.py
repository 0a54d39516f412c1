"""What the sample selection models share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cqreg._design.arrays import ArrayTable
from cqreg._design.columns import is_missing
from cqreg._design.links.dependence import Dependence
from cqreg._design.setup import Setup
from cqreg._errors import FormulaError, SpecificationWarning
from cqreg._fit.options import Options
from cqreg._fit.solution import Note, Solution
from cqreg._formula.specification import Description, ParsedSpecification
from cqreg._formula.syntax import written
from cqreg._formula.terms import Term, names_in
from cqreg._models.shared.base import Model, OptionsT, Self
from cqreg._models.shared.inputs import read_inputs
from cqreg._models.shared.instrumented import Instruments
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import listing
from cqreg._support.traits import naming_models

# Within this many standard errors of zero, a correction for selection hardly moves least squares.
SLIGHT_SELECTION = 1.0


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
