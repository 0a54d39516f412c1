"""What the sample selection models share."""

from __future__ import annotations

from typing import Any

from cqreg._design.arrays import ArrayTable
from cqreg._design.setup import Setup
from cqreg._errors import FormulaError
from cqreg._fit.options import Options
from cqreg._models.shared.base import Model, OptionsT, Self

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
    **options
        The other keyword arguments of `from_formula`.
    """

    def __init__(
        self, endog: Any, exog: Any, selected: Any, selection_exog: Any, **options: Any
    ) -> None:
        if not isinstance(endog, Setup):
            table = ArrayTable(selected, selection_exog, endog, exog)
            roles, selection = (
                table.equation(endog, exog),
                table.selection(selected, selection_exog),
            )
            same = type(self).from_formula(roles, table.frame, selection=selection, **options)
            endog, exog = same._setup, same._options
        super().__init__(endog, exog)

    @classmethod
    def _on(cls: type[Self], setup: Setup, options: Options) -> Self:
        return cls(setup, options, None, None)

    @classmethod
    def _require_selection(cls, selection: object) -> None:
        if selection is None:
            raise FormulaError(
                "A selection model needs selection=, a formula for who is selected, such as "
                "selection='inlf ~ educ + age + kidslt6'."
            )

    @property
    def _has_exclusion(self) -> bool:
        design = self._design
        assert design.selection is not None
        assert design.parsed.selection is not None
        outcome_side = set(design.variables(design.parsed.equation.regressors))
        return (
            not set(design.selection.variables(design.parsed.selection.regressors)) <= outcome_side
        )


NO_EXCLUSION = (
    "Every variable of the selection equation is also in the outcome equation{}. Add to "
    "selection= a variable that is excluded from the outcome equation."
)
