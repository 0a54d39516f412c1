"""``heckman`` and ``qregsel``, which have a selection equation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqreg._design.encoder import CollinearError
from cqreg._errors import DataError, FormulaError
from cqreg._models.copula.model import QRegSel
from cqreg._models.normal import heckman
from cqreg._results.base import Results
from cqreg._stata.call import Call, Computed, absent, column, omission
from cqreg._stata.commands.base import DISPLAY, SEARCH, Additions, Command, Stored, WithVce
from cqreg._stata.commands.qreg import QUANTILES
from cqreg._stata.options import TEXT, Options, Value, a_word, option, switch
from cqreg._stata.parts import formula_terms, quoted, read_varlist, summed
from cqreg._stata.scanner import NAME, Scanner
from cqreg._stata.stored import StataHeckmanResults, StataQRegSelResults
from cqreg._stata.variables import Variables
from cqreg._stata.vce import Vce, a_vce


@dataclass(frozen=True, kw_only=True)
class _Selection(Options):
    """Without an `outcome`, a row is selected where the dependent variable is not missing."""

    name = "select()"

    outcome: str | None
    terms: list[str]
    names: list[str]
    noconstant: bool = switch("noc")


def _selection(text: str, variables: Variables) -> _Selection | None:
    scanner = Scanner(text)
    outcome = variables.name(found[1]) if (found := scanner.take(rf"({NAME})\s*=")) else None
    listed = read_varlist(scanner, variables)
    terms, names = formula_terms(listed, variables), [f.name for term in listed for f in term]
    if not terms or not (scanner.done or scanner.take(",")):
        return None
    return _Selection(
        outcome=outcome, terms=terms, names=names, **_Selection.read(scanner, variables)
    )


_SELECTION = Value("the selection equation, as in select(works = z1 z2)", _selection)


@dataclass(frozen=True, kw_only=True)
class _Selecting(WithVce):
    words = {"selection=": "select()"}

    select: _Selection | None = option("sel", _SELECTION)
    noconstant: bool = switch("noc")

    def _call(self, build: Callable[..., Any], model: dict[str, Any], fit: dict[str, Any]) -> Call:
        if self.select is None:
            raise FormulaError(f"{self.name} needs {_SELECTION.wanted}.")
        selected, columns = self._selected(self.select.outcome)
        terms = summed(self.select.terms, constant=not self.select.noconstant)
        model, fit = {"selection": f"{selected} ~ {terms}", **model}, {**fit, **self.inference}
        formula = self.parts.formula(constant=not self.noconstant)
        return Call(self.name, build, self.parts, formula, model, fit, columns)

    def omitting(self, error: CollinearError) -> Command | None:
        """Only selected rows need the outcome equation's variables."""
        parts, select, in_outcome = self.parts, self.select, "In the outcome equation" in str(error)
        assert select is not None
        found = omission(error, parts.regressors if in_outcome else select.terms, parts.variables)
        if found is None:
            return None
        name, rewrite = found
        if in_outcome:
            parts = replace(parts, regressors=rewrite(parts.regressors))
            unselected = f"{select.outcome} == 0" if select.outcome else f"missing({parts.outcome})"
            return self._less(name, parts, absent(parts.names, parts.formula()), f" | {unselected}")
        terms = rewrite(select.terms)
        shorter = replace(self, select=replace(select, terms=terms))
        return shorter._less(name, parts, absent(select.names, " ".join(terms)))

    def _selected(self, name: str | None) -> tuple[str, dict[str, Computed]]:
        """The selection equation's outcome, and any column that has to be made for it."""
        variables = self.parts.variables
        if name is not None:
            values = variables.numbers(name)
            binary = np.isin(values[~np.isnan(values)], (0, 1)).all()
            return quoted(name) if binary else f"I({quoted(name)} != 0)", {}
        name, y = "is_observed", column(self.parts, self.parts.outcome)
        if y.value[self.parts.chosen()].notna().all():
            raise DataError(
                f"select() names no dependent variable, so it selects the rows that have "
                f"{self.parts.outcome!r}, and all do. Name one, as in select(works = z1 z2)."
            )
        while name in variables.frame:
            name += "_"
        return name, {name: Computed(f"{y.code}.notna()", y.value.notna())}


@dataclass(frozen=True, kw_only=True)
class Heckman(_Selecting):
    name, results = "heckman", StataHeckmanResults
    ignored = {**DISPLAY, **SEARCH, "first": "fir", "noskip": "noskip", "rhosigma": "rhos"}
    cov_types = {"oim": None, "robust": "robust"}

    mle: bool = switch("ml")
    twostep: bool = switch("two")
    mills: str | None = option("m", TEXT)
    nshazard: str | None = option("ns", TEXT)
    vce: Vce | None = option("vce", a_vce("oim", "conventional"))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse_both("mle", "twostep")

    def call(self) -> Call:
        model = {"convention": "stata"} if self.errors.kind == "robust" else {}
        fit = {"method": "two-step" if self.twostep else "mle"}
        return self._call(heckman.Heckman.from_formula, model, fit)

    def additions(self, results: Results) -> Additions:
        name = self.mills or self.nshazard
        return Additions([f"The data gets no column {name}: see res.mills."] if name else [])

    def stored(self, results: Any) -> Stored:
        own = {"rho": results.rho, "sigma": results.sigma, "lambda": results.rho * results.sigma}
        own.update(method="ml", ll=self.log_likelihood(results))
        if self.twostep:
            vce = self.errors.kind.replace("oim", "conventional")
            own.update(method="two-step", ll=None, vce=vce)
        return {**super().stored(results), **own}


@dataclass(frozen=True, kw_only=True)
class Qregsel(_Selecting):
    name, results, weight_kinds = "qregsel", StataQRegSelResults, ()
    ignored = {**DISPLAY, "finergrid": "finer", "coarsergrid": "coarser"}
    cov_types = {"robust": None}
    hints = {"rescale": "Standardise the regressors beforehand, if you want those units."}

    quantile: float | list[float] = option("q", QUANTILES, 0.5)
    copula: str = option("cop", a_word("gaussian", "frank"), "gaussian")
    vce: Vce | None = option("vce", a_vce())

    def call(self) -> Call:
        return self._call(QRegSel.from_formula, {"copula": self.copula}, {"q": self.quantile})

    def additions(self, results: Results) -> Additions:
        return Additions(["rho has heckman's sign, which is the opposite of Stata's qregsel."])

    def stored(self, results: Any) -> Stored:
        rho: Stored = {"rho": -results.rho} if self.copula == "gaussian" else {}
        return {**super().stored(results), "copula": self.copula, **rho}
