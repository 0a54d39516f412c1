"""``qreg``, its bootstrapped forms ``bsqreg``, ``sqreg`` and ``iqreg``, and ``ivqregress``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cqreg._errors import FormulaError
from cqreg._models.ivqr.model import IVQR
from cqreg._models.quantile.quantreg import QuantReg
from cqreg._stata.call import Call, share
from cqreg._stata.commands.base import DISPLAY, SEARCH, Command, Stored, WithVce
from cqreg._stata.numlist import number_list
from cqreg._stata.options import REPS, TEXT, Value, a_number, option
from cqreg._stata.parts import Parts
from cqreg._stata.scanner import Scanner
from cqreg._stata.stored import StataIqregResults, StataIVQRResults, StataQregResults
from cqreg._stata.variables import Variables
from cqreg._stata.vce import Vce, a_vce

_IGNORED = {**DISPLAY, **SEARCH, "wlsiter": "wls"}
_METHODS = {"iqr": "inverse", "smooth": "smoothed"}
_GRID = {"ngrid": "ng", "initgrid": "initg", "noadaptive": "noadapt", "ztolerance": "ztol"}


def _quantiles(text: str, _: Variables) -> float | list[float] | None:
    """Numbers from 1 up are percentages. One quantile is a number, and several are a list."""
    levels = sorted({share(each) if each >= 1 else each for each in number_list(text)})
    if levels[0] <= 0 or levels[-1] >= 1:
        return None
    return levels if len(levels) > 1 else levels[0]


def _quantile(text: str, variables: Variables) -> float | None:
    level = _quantiles(text, variables)
    return None if isinstance(level, list) else level


def _pair(text: str, variables: Variables) -> list[float] | None:
    levels = _quantiles(text, variables)
    return levels if isinstance(levels, list) and len(levels) == 2 else None


QUANTILES = Value("shares or percentages, as in .25 .5 .75 or 10(10)90", _quantiles)
_QUANTILE = Value("one share or percentage, as in .25; for several, use sqreg", _quantile)


def _call(parts: Parts, q: float | list[float], inference: dict[str, object]) -> Call:
    fit = {"q": q, **inference}
    return Call("quantreg", QuantReg.from_formula, parts, parts.formula(), {}, fit)


def _stored(results: Any) -> Stored:
    stored: Stored = {"df_r": results.nobs - len(results.params)}
    if not isinstance(results.q, list):
        stored.update(q=results.q, sum_adev=float(results.diagnostics["objective"].iloc[0]))
    return stored


@dataclass(frozen=True, kw_only=True)
class Qreg(WithVce):
    name, results, ignored = "qreg", StataQregResults, _IGNORED
    cov_types = {"iid": "iid", "robust": "nid", "cluster": "analytic"}
    words = {"cov_type='nid'": "vce(robust)"}
    hints = {
        "reps": "Write vce(bootstrap, reps(200)), with cluster() inside it for any clusters.",
        "quantiles": "For several, use sqreg.",
    }

    quantile: float = option("q", _QUANTILE, 0.5)
    vce: Vce | None = option("vce", a_vce("iid"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.parts.weight_kind == "pw" and self.errors.kind == "iid":
            raise FormulaError(
                "vce(iid) is not allowed with pweights, as in Stata: those errors do not hold "
                "under sampling weights. Write vce(robust)."
            )

    def remarks(self) -> list[str]:
        text = (
            f"Under version {self.version}, Stata's qreg computes its standard errors in an older "
            "way. These are the errors of Stata 13 and later; the coefficients are the same."
        )
        return [text] if self.version and self.version < 13 and self.errors.kind == "iid" else []

    def call(self) -> Call:
        inference = self.inference
        if self.level != 95 and self.errors.kind in ("iid", "robust"):
            inference["bandwidth_alpha"] = share(100 - self.level)
        return _call(self.parts, self.quantile, inference)

    def stored(self, results: Any) -> Stored:
        return {**super().stored(results), **_stored(results)}


@dataclass(frozen=True, kw_only=True)
class _Bootstrapped(Command):
    results, ignored, weight_kinds = StataQregResults, _IGNORED, ()
    hints = {
        "seed": "Write bootstrap, reps(200) seed(1): COMMAND ...",
        **dict.fromkeys(("vce", "cluster"), "Write bootstrap, reps(200) cluster(id): COMMAND ..."),
    }

    reps: int = option("r", REPS, 20)

    @property
    def errors(self) -> Vce:
        """A prefix's replications take the place of the command's own."""
        return self.prefix or Vce("bootstrap", reps=self.reps)

    def _call(self, q: float | list[float]) -> Call:
        return _call(self.parts, q, self.errors.fitting(None))

    def stored(self, results: Any) -> Stored:
        return {**super().stored(results), **_stored(results), "reps": self.errors.reps}


@dataclass(frozen=True, kw_only=True)
class Bsqreg(_Bootstrapped):
    name = "bsqreg"

    quantile: float = option("q", _QUANTILE, 0.5)

    def call(self) -> Call:
        return self._call(self.quantile)


@dataclass(frozen=True, kw_only=True)
class Sqreg(_Bootstrapped):
    name = "sqreg"

    quantiles: float | list[float] = option("q", QUANTILES, 0.5)

    def call(self) -> Call:
        return self._call(self.quantiles)


@dataclass(frozen=True, kw_only=True)
class Iqreg(_Bootstrapped):
    name, results = "iqreg", StataIqregResults

    quantiles: Sequence[float] = option(
        "q", Value("two quantiles, as in .1 .9", _pair), (0.25, 0.75)
    )

    def call(self) -> Call:
        return self._call(list(self.quantiles))

    def stored(self, results: Any) -> Stored:
        return {**super().stored(results), "q0": self.quantiles[0], "q1": self.quantiles[1]}


@dataclass(frozen=True, kw_only=True)
class Ivqregress(WithVce):
    name, results, instrumented, discrete = "ivqregress", StataIVQRResults, True, True
    ignored, weight_kinds = {**DISPLAY, **SEARCH, **_GRID, "nosearchbwidth": "nosearchb"}, ()
    cov_types, repeatable = {"robust": None}, ("bound",)
    words = {
        "method='inverse'": "ivqregress iqr",
        "(?:add )?method='smoothed'": "ivqregress smooth",
        "bandwidth=": "bwidth()",
    }

    estimator: str
    quantile: float | list[float] = option("q", QUANTILES, 0.5)
    bwidth: float | None = option("bw", a_number("one positive number", lambda value: value > 0))
    bound: str | None = option("bound", TEXT)
    vce: Vce | None = option("vce", a_vce())

    @classmethod
    def from_text(cls, scanner: Scanner, variables: Variables, **fields: Any) -> Command:
        wanted = "the estimator, iqr or smooth, as in ivqregress iqr y x (d = z)"
        estimator = scanner.expect(rf"({'|'.join(_METHODS)})\b", wanted)[0]
        return super().from_text(scanner, variables, estimator=estimator, **fields)

    def call(self) -> Call:
        fit = {"q": self.quantile, "method": _METHODS[self.estimator], **self.inference}
        if self.bwidth is not None:
            fit["bandwidth"] = self.bwidth
        return Call("ivqr", IVQR.from_formula, self.parts, self.parts.formula(), {}, fit)

    def remarks(self) -> list[str]:
        text = (
            "The option bound() has no effect: cqreg looks for the estimate on the whole line, not "
            "on a grid, and may find it outside those bounds."
        )
        return [text] if self.bound else []

    def stored(self, results: Any) -> Stored:
        return {**super().stored(results), "estimator": self.estimator}
