"""``qreg``, and ``bsqreg`` and ``sqreg``, which bootstrap it."""

from dataclasses import dataclass
from typing import Any

from cqreg._models.quantile.quantreg import QuantReg
from cqreg._stata.call import Call, share
from cqreg._stata.commands.base import DISPLAY, SEARCH, Command, Stored, WithVce
from cqreg._stata.numlist import number_list
from cqreg._stata.options import REPS, Value, option
from cqreg._stata.parts import Parts
from cqreg._stata.stored import StataQregResults
from cqreg._stata.variables import Variables
from cqreg._stata.vce import Vce, a_vce

_IGNORED = {**DISPLAY, **SEARCH, "wlsiter": "wls"}


def _quantiles(text: str, _: Variables) -> float | list[float] | None:
    """Numbers from 1 up are percentages. One quantile is a number, and several are a list."""
    levels = sorted({share(each) if each >= 1 else each for each in number_list(text)})
    if levels[0] <= 0 or levels[-1] >= 1:
        return None
    return levels if len(levels) > 1 else levels[0]


def _quantile(text: str, variables: Variables) -> float | None:
    level = _quantiles(text, variables)
    return None if isinstance(level, list) else level


QUANTILES = Value("shares or percentages, as in .25 .5 .75 or 10(10)90", _quantiles)
_QUANTILE = Value("one share or percentage, as in .25; for several, use sqreg", _quantile)


def _call(parts: Parts, q: float | list[float], inference: dict[str, Any]) -> Call:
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
    words = {"cov_type='nid'": "vce(robust)", "cov_type='pairs_bootstrap'": "bsqreg"}
    hints = {"reps": "Write bsqreg.", "quantiles": "For several, use sqreg."}

    quantile: float = option("q", _QUANTILE, 0.5)
    vce: Vce | None = option("vce", a_vce("iid"))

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
        "seed": "For other draws, run res.python with seed= in its fit.",
        **dict.fromkeys(("vce", "cluster"), "Write bootstrap, cluster(id): qreg ..."),
    }

    reps: int = option("r", REPS, 20)

    def _call(self, q: float | list[float]) -> Call:
        return _call(self.parts, q, {"cov_type": "pairs_bootstrap", "reps": self.reps})

    def stored(self, results: Any) -> Stored:
        return {**super().stored(results), **_stored(results), "reps": self.reps}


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
