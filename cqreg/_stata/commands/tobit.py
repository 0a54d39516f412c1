"""``tobit`` and ``ivtobit``."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from cqreg._errors import DataError, FormulaError
from cqreg._models.normal import tobit
from cqreg._results.base import Results
from cqreg._stata.call import Call, Computed, column, keywords
from cqreg._stata.commands.base import DISPLAY, SEARCH, Additions, Stored, WithVce
from cqreg._stata.expressions import constant
from cqreg._stata.options import VARIABLE, Value, option, plain, switch
from cqreg._stata.stored import StataTobitResults
from cqreg._stata.variables import Variables
from cqreg._stata.vce import Vce, a_vce
from cqreg._support.arrays import Array, Mask

Limit = float | str | None

# A limit without a value is the outcome's extreme, and one that is missing is no limit.
_EXTREME, _MISSING = "", "."


def _limit(text: str, variables: Variables) -> Limit:
    if (value := constant(text)) is not None:
        return plain(value)
    return text if text == _MISSING else VARIABLE.read(text, variables)


_LIMIT = Value("a number or a variable", _limit, bare=_EXTREME)


@dataclass(frozen=True, kw_only=True)
class _Censored(WithVce):
    results, ignored = StataTobitResults, {**DISPLAY, **SEARCH}
    cov_types = {"oim": None, "robust": "robust"}
    words = {
        r"\bleft=(-?[0-9.]*[0-9])?": r"ll(\1)",
        r"\bright=(-?[0-9.]*[0-9])?": r"ul(\1)",
        "left must be less than right": "ll() must be less than ul()",
    }

    ll: Limit = option("ll", _LIMIT)
    ul: Limit = option("ul", _LIMIT)
    vce: Vce | None = option("vce", a_vce("oim"))
    noconstant: bool = switch("noc")

    def call(self) -> Call:
        parts, (left, right) = self.parts, self._limits
        model = {"left": left}
        if right is not None:
            model["right"] = right
        if parts.endogenous or self.errors.kind == "robust":
            model["convention"] = "stata"
        formula, fit = parts.formula(constant=not self.noconstant), self._fitting()
        columns = {parts.outcome: self._clipped()} if self._beyond else {}
        return Call("tobit", tobit.Tobit.from_formula, parts, formula, model, fit, columns)

    def additions(self, results: Results) -> Additions:
        note = "Rows beyond a limit count as censored at it, as in Stata."
        return Additions([note] if self._beyond else [])

    def stored(self, results: Any) -> Stored:
        design = results._model._setup.design
        y, limits = design.outcome, design.limits
        below, above = int((y <= limits.lower).sum()), int((y >= limits.upper).sum())
        return {
            **super().stored(results),
            "N_lc": below,
            "N_unc": results.nobs - below - above,
            "N_rc": above,
            "llopt": self._limits[0],
            "ulopt": self._limits[1],
            "ll": self.log_likelihood(results),
        }

    def _fitting(self) -> dict[str, object]:
        return self.inference

    @cached_property
    def _sample(self) -> Mask:
        limits = (c for c in (self.ll, self.ul) if isinstance(c, str) and c != _MISSING)
        return self.parts.sample((*chain(*self.errors.cluster), *limits))

    def _in_sample(self, name: str) -> Array:
        return self.parts.variables.numbers(name)[self._sample]

    @cached_property
    def _limits(self) -> tuple[Limit, Limit]:
        def settled(limit: Limit, extreme: np.ufunc) -> Limit:
            if limit != _EXTREME:
                return None if limit == _MISSING else limit
            if not self._sample.any():
                raise DataError("No row passes if and in with a value for every variable.")
            return plain(float(extreme.reduce(self._in_sample(self.parts.outcome))))

        return settled(self.ll, np.minimum), settled(self.ul, np.maximum)

    @cached_property
    def _beyond(self) -> bool:
        """Whether any row of the sample lies beyond a limit."""
        y = self._in_sample(self.parts.outcome)
        lower, upper = (
            self._in_sample(limit) if isinstance(limit, str) else none if limit is None else limit
            for limit, none in zip(self._limits, (-np.inf, np.inf), strict=True)
        )
        return bool(np.any((y < lower) | (y > upper)))

    def _clipped(self) -> Computed:
        """Stata counts a row beyond a limit as censored there, where cqreg would refuse it."""
        bounds = {
            side: column(self.parts, limit)
            if isinstance(limit, str)
            else Computed(repr(limit), limit)
            for side, limit in zip(("lower", "upper"), self._limits, strict=True)
            if limit is not None
        }
        y = column(self.parts, self.parts.outcome)
        clipped = y.value.astype(float).clip(**{k: bound.value for k, bound in bounds.items()})
        return Computed(f"{y.code}.astype(float).clip({', '.join(keywords(bounds))})", clipped)


@dataclass(frozen=True, kw_only=True)
class Tobit(_Censored):
    name = "tobit"

    def stored(self, results: Results) -> Stored:
        slopes = len(results.params) - (not self.noconstant)
        return {**super().stored(results), "df_r": results.nobs - slopes}


@dataclass(frozen=True, kw_only=True)
class Ivtobit(_Censored):
    name, instrumented = "ivtobit", True

    mle: bool = switch("ml")
    twostep: bool = switch("two")
    first: bool = switch("fir")
    vce: Vce | None = option("vce", a_vce("oim", "twostep"))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse_both("mle", "twostep")
        if self.ll is None and self.ul is None:
            raise FormulaError("ivtobit needs a censoring point. Add ll(0), say, or ul().")

    def additions(self, results: Results) -> Additions:
        return replace(super().additions(results), first_stage=self.first)

    def stored(self, results: Results) -> Stored:
        own: Stored = {"instd": " ".join(self.parts.endogenous), "method": "ml"}
        if self.twostep:
            own.update(method="twostep", ll=None, vce=self.errors.kind.replace("oim", "twostep"))
        return {**super().stored(results), **own}

    def _fitting(self) -> dict[str, object]:
        return {**({"method": "newey"} if self.twostep else {}), **super()._fitting()}
