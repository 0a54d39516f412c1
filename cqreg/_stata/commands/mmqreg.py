"""``xtqreg`` and ``mmqreg``: quantiles by moments, without a correction for bias by default."""

from dataclasses import dataclass

from cqreg._errors import FormulaError
from cqreg._models.moments.model import MMQReg
from cqreg._results.base import Results
from cqreg._stata.call import Call, share
from cqreg._stata.commands.base import DISPLAY, Additions, Stored, WithVce
from cqreg._stata.commands.cqiv import PERCENTAGES, in_percent
from cqreg._stata.commands.qreg import QUANTILES
from cqreg._stata.options import TEXT, VARIABLE, Value, option, switch
from cqreg._stata.parts import quoted
from cqreg._stata.stored import StataMMQRegResults
from cqreg._stata.vce import Cells, Vce, a_vce, read_cells

_FACTORS = Value(
    "factors, as in absorb(id state#year). Put slopes such as i.state#c.year in the regressors",
    read_cells,
)
_ERRORS = (
    "The standard errors are robust to heteroskedasticity. Stata's default ones rest on the "
    "location-scale model, and so differ somewhat."
)


@dataclass(frozen=True, kw_only=True)
class _Moments(WithVce):
    results, ignored = StataMMQRegResults, {**DISPLAY, "nowarning": "now"}
    cov_types = dict.fromkeys(("mmvce", "robust", "cluster"), "analytic")

    vce: Vce | None = option("vce", a_vce())

    def _call(self, q: float | list[float], factors: Cells, correction: str | None = None) -> Call:
        absorbed = " + ".join("^".join(map(quoted, cell)) for cell in factors)
        model = {"absorb": absorbed} if absorbed else {}
        fit = {"q": q, "bias_correction": correction, **self.inference}
        if absorbed and fit["cov_type"] == "analytic":
            fit.setdefault("cluster", False)
        return Call("mmqreg", MMQReg.from_formula, self.parts, self.parts.formula(), model, fit)

    @property
    def _notes(self) -> list[str]:
        return [_ERRORS] if self.errors.kind == "mmvce" else []


@dataclass(frozen=True, kw_only=True)
class Xtqreg(_Moments):
    name = "xtqreg"

    id: str | None = option("i", VARIABLE)
    quantile: float | list[float] = option("q", QUANTILES, 0.5)
    ls: bool = switch("ls")
    save: str | None = option("s", TEXT)
    predict: str | None = option("p", TEXT)

    def call(self) -> Call:
        panel = self.parts.variables.panel
        group = self.id or (panel and panel.group)
        if not group:
            raise FormulaError("xtqreg needs the panel. Add id(firm), or pass xtset='firm year'.")
        return self._call(self.quantile, ((group,),))

    def additions(self, results: Results) -> Additions:
        columns = ["The data gets no new columns: see res.absorbed_effects and res.predict()."]
        return Additions(self._notes + columns * bool(self.save or self.predict), self.ls)


@dataclass(frozen=True, kw_only=True)
class Mmqreg(_Moments):
    name = "mmqreg"
    hints = dict.fromkeys(("dfadj", "denopt"), "Without it the estimates are the same.")

    absorb: Cells = option("abs", _FACTORS, ())
    quantile: tuple[float, ...] = option("q", PERCENTAGES, (50,))
    nols: bool = switch("nols")
    jknife: bool = switch("jk")

    def call(self) -> Call:
        q = [share(percent) for percent in self.quantile]
        return self._call(q if q[1:] else q[0], self.absorb, "jackknife" if self.jknife else None)

    def remarks(self) -> list[str]:
        halves = (
            "jknife here splits each group into its earlier and later rows, and Stata's into odd "
            "and even periods. Unless the time is absorbed, the data must be sorted by it."
        )
        return in_percent("quantile", self.quantile[-1]) + [halves] * self.jknife

    def additions(self, results: Results) -> Additions:
        return Additions(self._notes, not self.nols)

    def stored(self, results: Results) -> Stored:
        return {**super().stored(results), "fevlist": " ".join(map("#".join, self.absorb))}
