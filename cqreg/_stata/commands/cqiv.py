"""``cqiv``, the command of Chernozhukov, Fernández-Val, Han and Kowalski (2019)."""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cqreg._errors import CQRegWarning, FormulaError
from cqreg._models.quantile.cqiv import CQIV
from cqreg._models.quantile.quantreg import QuantReg
from cqreg._results.base import Results
from cqreg._stata.call import Call, Computed, keywords, share
from cqreg._stata.commands.base import Additions, Command, Stored
from cqreg._stata.numlist import number_list
from cqreg._stata.options import (
    REPS,
    SEED,
    VARIABLE,
    Value,
    a_number,
    a_whole_number,
    a_word,
    option,
    switch,
)
from cqreg._stata.parts import formula_terms, read_varlist, summed
from cqreg._stata.scanner import Scanner
from cqreg._stata.stored import ROBUSTNESS, StataResults
from cqreg._stata.variables import Variables
from cqreg._stata.vce import CLUSTERS, Cells, Vce
from cqreg.first_stage import Distribution, Quantile


def _percentages(text: str, _: Variables) -> tuple[float, ...] | None:
    numbers = sorted(set(number_list(text)))
    return tuple(numbers) if numbers[0] > 0 and numbers[-1] < 100 else None


def in_percent(name: str, value: float) -> list[str]:
    """A remark, if a share seems to have been given for a percentage."""
    text = (
        f"{name}() is in percent, so {value:g} means {value:g}%. For {100 * value:g}%, write "
        f"{name}({100 * value:g})."
    )
    return [text] if 0 < value < 1 else []


def _terms(text: str, variables: Variables) -> list[str] | None:
    scanner = Scanner(text)
    terms = read_varlist(scanner, variables)
    return formula_terms(terms, variables) if scanner.done else None


PERCENTAGES = Value("percentages above 0 and under 100, as in 25 50 75", _percentages)
_PERCENT = a_number("a percentage, at least 0 and under 100", lambda value: 0 <= value < 100)
_LINK = a_word("probit", "logit")
_CONFIDENCE = a_word("no", "boot", "weightboot", weightedboot="weightboot")
_COV_TYPES = {"no": "none", "boot": "pairs_bootstrap", "weightboot": "weighted_bootstrap"}
# What other Stata commands call things.
_ELSEWHERE = {
    "ll": "Write censorpt().",
    "ul": "Write censorpt() and top.",
    "reps": "Write bootreps().",
    "seed": "Write setseed().",
    "vce": "Write confidence(weightboot), and cluster() if there are clusters.",
    "robust": "For standard errors, write confidence(weightboot).",
    "noconstant": "For a model without a constant, call cqreg.cqiv('y ~ 0 + x', data, "
    "convention='stata').",
}
_WORDS = {
    r"\b(?:left=, )?(?:left|right)=(-?[0-9.]+(?:e[-+][0-9]+)?(?<!\.))?": r"censorpt(\1)",
    r"\bor to None\b": "or add uncensored",
    r"\bfirst_stage='(\w+)'": r"firststage(\1)",
}


@dataclass(frozen=True, kw_only=True)
class Cqiv(Command):
    name, results, instrumented, interval = "cqiv", StataResults, None, "symmetric"
    weight_kinds = ("pw", "aw", "w")
    hints, words = _ELSEWHERE, _WORDS

    quantiles: tuple[float, ...] = option("q", PERCENTAGES, (50,))
    censorpt: float = option("c", a_number("one number; for a variable, use censorvar()"), 0)
    censorvar: str | None = option("censorv", VARIABLE)
    top: bool = switch("t")
    uncensored: bool = switch("u")
    exogenous: bool = switch("e")
    firststage: str = option("f", a_word("quantile", "distribution", "ols"), "quantile")
    firstvar: list[str] | None = option("firstv", Value("a list of variables", _terms))
    exclude: bool = switch("exc")
    nquant: int = option("nq", a_whole_number(2, 10_000), 50)
    nthresh: int = option("nt", a_whole_number(2, 100_000), 50)
    ldv1: str = option("ldv1", _LINK, "probit")
    ldv2: str = option("ldv2", _LINK, "probit")
    control: str = option("control", a_word("vhat", "auto"), "vhat")
    corner: bool = switch("cor")
    drop1: float = option("drop1", _PERCENT, 10)
    drop2: float = option("drop2", _PERCENT, 3)
    viewlog: bool = switch("v")
    confidence: str = option("co", _CONFIDENCE, "no")
    cluster: Cells = option("cl", CLUSTERS, ())
    bootreps: int = option("b", REPS, 100)
    setseed: int = option("s", SEED, 777)
    norobust: bool = switch("no")

    def __post_init__(self) -> None:
        if self.prefix:
            errors = self.prefix
            same = f"confidence(boot) bootreps({errors.reps or 100})"
            same += f" setseed({errors.seed})" * (errors.seed is not None)
            same += f" cluster({errors.typed})" * bool(errors.cluster)
            raise FormulaError(
                f"{errors.kind!r} before cqiv is not supported. For its own bootstrap, put these "
                f"options in the prefix's place: {same}."
            )
        self.refuse_both("censorpt", "censorvar")
        self.refuse_both("firstvar", "exclude")
        if self.exogenous and self.parts.endogenous:
            name = self.parts.endogenous[0]
            raise FormulaError(
                f"The option exogenous says that nothing is endogenous, but the command has "
                f"({name} = ...). Leave the option out, or list {name} among the regressors."
            )

    def call(self) -> Call:
        """Stata's defaults are spelt out only where cqreg's differ."""
        model, effective = dict[str, object](), self._effective
        if effective & {"censorpt", "censorvar", "top"}:
            model["right" if self.top else "left"] = self.censorvar or self.censorpt
        if effective & {"firststage", "nquant"}:
            model["first_stage"] = self._first_stage()
        if effective & {"firstvar", "exclude"}:
            model["first_stage_exog"] = summed(self.firstvar or [])
        if "control" in effective:
            model["control"] = self.control
        if "ldv2" in effective:
            model["selector_link"] = self.ldv2
        model["convention"] = "stata"
        described = self.parts, self.parts.formula(), model, self._fit()
        if self.uncensored:
            return Call("quantreg", QuantReg.from_formula, *described)
        return Call("cqiv", CQIV.from_formula, *described)

    def remarks(self) -> list[str]:
        remarks = [
            f"The option {self.spelling(name)} has no effect {circumstance}. Leave it out, or "
            "change that."
            for name, circumstance in self._idle.items()
        ]
        remarks += in_percent("quantiles", self.quantiles[-1]) + in_percent("drop1", self.drop1)
        if "top" in self._effective and (q := next((q for q in self.quantiles if q != 50), None)):
            remarks.append(
                f"With top, quantiles({q:g}) is that quantile of the outcome itself. Stata's cqiv "
                f"negates the outcome and keeps the quantile, so what it reports as {q:g} is "
                f"quantiles({100 - q:g}) here."
            )
        return remarks

    def additions(self, results: Any) -> Additions:
        if self.uncensored:
            return Additions(first_stage=self.viewlog)
        tables = {}
        if self.viewlog:
            tables["Coefficients after step 2"] = self._second_step(results)
        if not self.norobust:
            robustness = results.diagnostics[list(ROBUSTNESS)].rename(columns=ROBUSTNESS)
            tables["Robustness diagnostics"] = robustness.T
        if not self.corner:
            return Additions((), self.viewlog, None, tables)
        effects = results.get_margeff()
        return Additions(effects._notes, self.viewlog, effects._estimates, tables)

    def stored(self, results: Results) -> Stored:
        parts, censored = self.parts, not self.uncensored
        return {
            "censorpt": self.censorpt if censored and self.censorvar is None else None,
            "drop1": self.drop1,
            "drop2": self.drop2,
            "bootreps": self.bootreps,
            "level": self.level,
            "command": "cqiv",
            "depvar": parts.outcome,
            "regression": "c" * censored + ("qiv" if parts.endogenous else "qr"),
            "endogvar": " ".join(name.strip("`") for name in parts.endogenous),
            "instrument": " ".join(parts.instruments),
            "censorvar": (self.censorvar or "") if censored else "",
            "regressors": " ".join(parts.regressors),
            "firststage": self.firststage if parts.endogenous else "",
            "confidence": self.confidence,
        }

    @property
    def _drops(self) -> dict[str, float]:
        return {k: share(getattr(self, k)) for k in ("drop1", "drop2") if k in self._effective}

    @property
    def _idle(self) -> dict[str, str]:
        """The options given that can have no effect, each with the circumstance that says why."""
        circumstances = (
            (self.firststage != "quantile", "without firststage(quantile)", "nquant"),
            (self.firststage != "distribution", "without firststage(distribution)", "nthresh ldv1"),
            (
                not self.parts.endogenous,
                "without an (endogvar = instrument) part",
                "firststage firstvar exclude nquant nthresh ldv1 control",
            ),
            (self.uncensored, "with uncensored", "censorpt censorvar top ldv2 corner drop1 drop2"),
            (
                self.confidence == "no",
                "without confidence(weightboot) or confidence(boot)",
                "cluster bootreps setseed level",
            ),
        )
        return {
            name: circumstance
            for holds, circumstance, names in circumstances
            for name in names.split()
            if holds and name in self.given
        }

    @property
    def _effective(self) -> set[str]:
        return set(self.given) - self._idle.keys()

    def _first_stage(self) -> str | Computed:
        named = {"nquant": "n_quantiles", "nthresh": "n_thresholds", "ldv1": "link"}
        settings = {key: getattr(self, n) for n, key in named.items() if n in self._effective}
        if not settings:
            return self.firststage
        kind = Quantile if self.firststage == "quantile" else Distribution
        code = f"cqreg.first_stage.{kind.__name__}({', '.join(keywords(settings))})"
        return Computed(code, kind(**settings))

    def _second_step(self, results: Any) -> pd.DataFrame:
        quantiles = results.diagnostics.index
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CQRegWarning)  # The whole fit has given them.
            return results.model.fit(quantiles, cov_type="none", steps=2, **self._drops).params

    def _fit(self) -> dict[str, object]:
        q = [share(percent) for percent in self.quantiles]
        fit: dict[str, object] = {
            "q": q if len(q) > 1 else q[0],
            "cov_type": _COV_TYPES[self.confidence],
            **self._drops,
        }
        if self.confidence != "no":
            fit.update(reps=self.bootreps, seed=self.setseed)
        if "cluster" in self._effective:
            fit.update(Vce("cluster", self.cluster).fitting(None))
        return fit
