"""``ivqregress iqr`` and ``ivqregress smooth``."""

from dataclasses import dataclass
from typing import Any

from cqreg._models.ivqr.model import IVQR
from cqreg._stata.call import Call
from cqreg._stata.commands.base import DISPLAY, SEARCH, Command, Stored, WithVce
from cqreg._stata.commands.qreg import QUANTILES
from cqreg._stata.options import TEXT, a_number, option
from cqreg._stata.scanner import Scanner
from cqreg._stata.stored import StataIVQRResults
from cqreg._stata.variables import Variables
from cqreg._stata.vce import Vce, a_vce

_METHODS = {"iqr": "inverse", "smooth": "smoothed"}
_GRID = {"ngrid": "ng", "initgrid": "initg", "noadaptive": "noadapt", "ztolerance": "ztol"}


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
