"""What the commands share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import pandas as pd

from cqreg._design.encoder import CollinearError
from cqreg._errors import FormulaError
from cqreg._inference.estimates import Estimates
from cqreg._models.normal.results import LikelihoodResults
from cqreg._results.base import Results
from cqreg._stata.call import Call, absent, omission
from cqreg._stata.options import Options, a_number, option, switch
from cqreg._stata.parts import Parts, read_parts
from cqreg._stata.scanner import Scanner
from cqreg._stata.stored import StataCommandResults
from cqreg._stata.variables import Variables
from cqreg._stata.vce import CLUSTERS, RESAMPLING, Cells, Vce

Stored = dict[str, float | str | None]

_LEVEL = a_number("a percentage from 10 to 99.99", lambda value: 10 <= value <= 99.99)
# Options that shape Stata's printout, or steer its search to the same optimum.
DISPLAY = {
    "nolog": "nolo", "log": "log", "nodots": "nodot", "noheader": "noh", "noci": "noci",
    "nopvalues": "nopv", "noomitted": "noomit", "vsquish": "vsquish", "noemptycells": "noempty",
    "baselevels": "base", "allbaselevels": "allbase", "nofvlabel": "nofvlab",
    "cformat": "cformat", "pformat": "pformat", "sformat": "sformat", "nolstretch": "nolstretch",
    "coeflegend": "coefl", "nocnsreport": "nocnsr", "fvwrap": "fvwrap", "fvwrapon": "fvwrapon",
    "notable": "notab",
}  # fmt: skip
SEARCH = {
    "iterate": "iter", "difficult": "dif", "technique": "tech", "tolerance": "tol",
    "ltolerance": "ltol", "nrtolerance": "nrtol", "nonrtolerance": "nonrtol", "trace": "tr",
    "gradient": "grad", "showstep": "showstep", "hessian": "hess", "showtolerance": "showtol",
    "qtolerance": "qtol", "from": "from",
}  # fmt: skip


@dataclass(frozen=True)
class Additions:
    """What a command's options add to the summary. `tables` have a column a quantile.

    `first_stage` shows the regressions behind the estimates: a first stage, or location and scale.
    """

    notes: Sequence[str] = ()
    first_stage: bool = False
    corner: Estimates | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Command(Options, ABC):
    """A command that has been read. A subclass's further fields are its options.

    `instrumented` says whether it needs or refuses a ``(d = z)`` part, or takes either (None).
    The models' messages name Python arguments: `words` has patterns for them, and the command's.
    `prefix` and `version` come from what stands before it. `omitted` are collinear columns.
    """

    results: ClassVar[type[StataCommandResults]]
    instrumented: ClassVar[bool | None] = False
    discrete: ClassVar[bool] = False
    weight_kinds: ClassVar[tuple[str, ...]] = ("pw", "aw", "fw")
    words: ClassVar[Mapping[str, str]] = {}
    interval: ClassVar[str] = "normal"

    text: str
    parts: Parts
    prefix: Vce | None = None
    version: int | None = None
    omitted: tuple[str, ...] = ()
    level: float = option("l", _LEVEL, 95)

    @classmethod
    def from_text(cls, scanner: Scanner, variables: Variables, **fields: Any) -> Command:
        """Read what follows the command's name."""
        parts = read_parts(scanner, variables, discrete=cls.discrete)
        if cls.instrumented and not parts.endogenous:
            raise FormulaError(
                f"{cls.name} needs an endogenous variable and its instruments, as in (d = z)."
            )
        if cls.instrumented is False and parts.endogenous:
            raise FormulaError(
                f"{cls.name} takes no (d = z) part. For an endogenous variable use cqiv, ivtobit "
                "or ivqregress."
            )
        if parts.weight_kind not in ("", *cls.weight_kinds):
            typed = "weight" if parts.weight_kind == "w" else f"{parts.weight_kind}eight"
            taken = ", ".join(f"{kind}eight" for kind in cls.weight_kinds if kind != "w")
            raise FormulaError(
                f"Weights of the kind {typed!r} are not supported by {cls.name}, which takes "
                f"{taken or 'none'}."
            )
        return cls(text=scanner.text, parts=parts, **fields, **cls.read(scanner, variables))

    @abstractmethod
    def call(self) -> Call: ...

    def omitting(self, error: CollinearError) -> Command | None:
        """The command less one of these columns, on the same rows. None if none of them can go."""
        parts = self.parts
        found = omission(error, parts.regressors + parts.instruments, parts.variables)
        if found is None:
            return None
        name, rewrite = found
        regressors, instruments = rewrite(parts.regressors), rewrite(parts.instruments)
        if len(instruments) < len(parts.endogenous) <= len(parts.instruments):
            return None
        parts = replace(parts, regressors=regressors, instruments=instruments)
        return self._less(name, parts, absent(parts.names, parts.formula()))

    def _less(self, name: str, parts: Parts, needed: Iterable[str], unless: str = "") -> Command:
        """Rows must still have the `needed` variables, `unless` an expression holds."""
        gaps = [each for each in needed if parts.variables.column(each).hasnans]
        required = [f"(!missing({each}){unless})" for each in gaps]
        parts = replace(parts, required=tuple(dict.fromkeys([*parts.required, *required])))
        return replace(self, parts=parts, omitted=(*self.omitted, name))

    def log_likelihood(self, results: LikelihoodResults) -> float:
        """cqreg scales weights to average 1. Stata does so only with aweights."""
        weights, llf = self.parts.weights, float(results.llf)
        if weights is None or self.parts.weight_kind != "pw":
            return llf
        return llf * float(weights.values[results._model._setup.sample.rows].mean())

    def remarks(self) -> list[str]:
        """What to warn of before fitting."""
        return []

    def additions(self, results: Results) -> Additions:
        return Additions()

    def stored(self, results: Results) -> Stored:
        """The scalars and macros of e()."""
        return {"cmd": self.name, "cmdline": self.text, "depvar": self.parts.outcome}


@dataclass(frozen=True, kw_only=True)
class WithVce(Command):
    """A command with ``vce()``, and its older spellings ``robust`` and ``cluster()``.

    `cov_types` has cqreg's word for each of Stata's, and starts with the command's default. Where
    it has None or nothing, the model's own default serves.
    """

    cov_types: ClassVar[Mapping[str, str | None]]

    vce: Vce | None = None
    robust: bool = switch("r")
    cluster: Cells = option("cl", CLUSTERS, ())

    def __post_init__(self) -> None:
        if self.vce and (self.vce.cluster or self.vce.kind not in ("robust", *RESAMPLING)):
            self.refuse_both("vce", "cluster")
        if self.vce and self.vce.kind not in ("robust", "cluster"):
            self.refuse_both("vce", "robust")

    @property
    def errors(self) -> Vce:
        """Sampling weights make robust errors the default, and resampling takes any clusters."""
        robust = self.robust or self.parts.weight_kind == "pw"
        own = self.vce or Vce("robust" if robust else next(iter(self.cov_types)))
        errors = self.prefix or own
        cluster = errors.cluster or own.cluster or self.cluster
        if errors.kind in RESAMPLING:
            return replace(errors, cluster=cluster)
        return Vce("cluster", cluster) if cluster else errors

    @property
    def inference(self) -> dict[str, object]:
        """The arguments of `fit` that concern the errors."""
        return self.errors.fitting(self.cov_types.get(self.errors.kind))

    def stored(self, results: Results) -> Stored:
        errors = self.errors
        return {**super().stored(results), "vce": errors.kind, "clustvar": errors.typed}
