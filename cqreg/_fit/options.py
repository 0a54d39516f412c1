"""The options of a model and of its `fit`, checked."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import TypeVar

import numpy as np

from cqreg._errors import CQRegError
from cqreg._formula.terms import WHO_ABSORBS
from cqreg._support import checks
from cqreg._support.arrays import Array
from cqreg._support.habits import Rule, by_name, only, renamed

COV_TYPES = ("weighted_bootstrap", "pairs_bootstrap", "jackknife", "analytic", "none")
_Value = TypeVar("_Value")
_SANDWICH = ("robust", "hc0", "hc1", "heteroskedastic")
_CLUSTERED = ("cluster", "clustered")
_CLASSICAL = ("nonrobust", "unadjusted", "homoskedastic", "iid")
_ADVICE = by_name(
    {
        " ".join(_CLASSICAL): "Use cov_type='robust', which is valid with a constant scale too. "
        "Only quantreg has errors that assume one, as cov_type='iid'.",
        "hc2 hc3": "Leverage corrections belong to least squares. Use cov_type='robust', or in a "
        "small sample cov_type='weighted_bootstrap'. With few clusters, use cov_type='jackknife'.",
        "hac kernel hac-panel hac-groupsum driscoll-kraay": "To allow for dependence over time, "
        "pass the unit, or long blocks of periods, as cluster='column'.",
    }
)
_NORMAL = (
    "Leave it out: tests and intervals use t with cov_type='jackknife' or two-way clusters, and "
    "otherwise the normal distribution. f_test uses the F distribution."
)
MODEL_KEYWORDS: Mapping[str, Rule] = by_name(
    {
        "absorb": WHO_ABSORBS,
        "q tau cov_type cov_kwds vcov cluster": "The quantiles and the errors belong to fit, as in "
        ".fit(q=0.5, cov_type='robust').",
        "drop_cols eval_env hasconst": "Leave it out: the formula says which columns are used, and "
        "sees the caller's names.",
        "freq_weights var_weights": "Pass weights=.",
    }
)
FIT_KEYWORDS: dict[str, Rule] = {
    "vcov": renamed("cov_type"),
    "clusters": renamed("cluster"),
    "groups": renamed("cluster"),
    "disp": lambda shown: {} if shown else {"progress": False},
    "use_t": only(False, f"use_t=True is not available. {_NORMAL}"),
    "debiased": only(False, f"debiased=True is not available. {_NORMAL}"),
    **by_name(
        {
            "max_iter maxiter p_tol tol iter_limit start_params": "Leave it out: quantile "
            "regressions are solved exactly, and other searches warn if they do not converge.",
            "kernel bandwidth": "Leave it out: cov_type='robust' chooses its own kernel and "
            "bandwidth, and cov_type='weighted_bootstrap' needs neither.",
            "tau quantile quantiles": "Quantile models take q=, as in q=[0.25, 0.5, 0.75].",
            "q": "This model has no quantiles. Those that do are <quantiles>.",
            "weights": "Give weights= to the function that builds the model.",
        }
    ),
}


def option(
    check: Callable[..., _Value], *limits: object, default: object = MISSING, **keywords: object
) -> _Value:
    """A field of `Options`. It takes the value of ``check(name, given, *limits, **keywords)``."""
    metadata = {"check": lambda name, given: check(name, given, *limits, **keywords)}
    return field(default=default, metadata=metadata)  # type: ignore[return-value]


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a model takes beside its specification, each field made by `option`.

    Fields are saved under their names, so those are the public keywords. One that is added later
    needs the default under which earlier files were fitted.
    """

    def __post_init__(self) -> None:
        for each in fields(self):
            value = each.metadata["check"](each.name, getattr(self, each.name))
            object.__setattr__(self, each.name, value)

    @property
    def fit_reads_links(self) -> bool:
        """As in `Setup`."""
        return False

    @property
    def dependent_in_first_stage(self) -> bool:
        """Whether terms that depend on an endogenous variable enter it, as they do in Stata."""
        return False


@dataclass(frozen=True, kw_only=True)
class ConventionOptions(Options):
    """Of a model that can follow its Stata command."""

    convention: str = option(checks.choice, ("paper", "stata"), default="paper")

    @property
    def dependent_in_first_stage(self) -> bool:
        return self.convention == "stata"


@dataclass(frozen=True)
class Quantiles:
    """The distinct quantiles asked for, ascending. `many` says that they came as a sequence."""

    levels: Array
    many: bool

    @classmethod
    def checked(cls, q: object) -> Quantiles:
        q = q.item() if isinstance(q, np.ndarray) and q.ndim == 0 else q
        many = isinstance(q, Iterable) and not isinstance(q, str)
        given = list(q) if isinstance(q, Iterable) and many else [q]
        if not given:
            raise CQRegError("q is empty. Give at least one quantile, such as q=0.5.")
        # Rounding makes np.arange's 0.30000000000000004 the 0.3 that was meant.
        plain = (float(str(level)) if isinstance(level, np.float32) else level for level in given)
        levels = [checks.share("q", round(checks.share("q", level), 10)) for level in plain]
        return cls(np.unique(levels), many)

    def __len__(self) -> int:
        return len(self.levels)


@dataclass(frozen=True)
class Inference:
    cov_type: str
    reps: int
    cluster: object
    seed: int
    n_jobs: int
    progress: bool | None

    @classmethod
    def checked(
        cls,
        cov_type: str,
        reps: int,
        cluster: object,
        seed: int | None,
        n_jobs: int | None,
        progress: bool | None,
        *,
        cov_kwds: object = None,
        robust: bool = False,
        others: tuple[str, ...] = (),
    ) -> Inference:
        cov_type, cluster = own_spelling(cov_type, cov_kwds, cluster, likelihood=robust, own=others)
        checks.choice("cov_type", cov_type, (*COV_TYPES, "robust", *others))
        if cov_type.endswith("bootstrap"):
            reps = checks.whole_number("reps", reps, 2)
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise CQRegError(f"n_jobs must be a number of threads, or -1 for all; got {n_jobs!r}.")
        seed = secrets.randbits(31) if seed is None else checks.whole_number("seed", seed, 0)
        return cls(cov_type, reps, cluster, seed, 1 if n_jobs is None else int(n_jobs), progress)

    @property
    def bootstraps(self) -> bool:
        return self.cov_type.endswith("bootstrap")


def own_spelling(
    cov_type: str, cov_kwds: object, cluster: object, *, likelihood: bool, own: tuple[str, ...]
) -> tuple[str, object]:
    """`cov_type` and `cluster` in cqreg's terms.

    Only in a `likelihood` model are the analytic errors something other than the sandwich. `own`
    are kinds that this model alone has.
    """
    kind = cov_type.lower() if isinstance(cov_type, str) else ""
    groups = _groups(cov_kwds)
    if groups is not None and cluster is not None:
        raise CQRegError("cluster and cov_kwds['groups'] set the same thing. Keep one of them.")
    if groups is not None and kind in (*_SANDWICH, *_CLASSICAL):
        raise CQRegError(f"cov_kwds has groups, so pass cov_type='cluster', not {cov_type!r}.")
    cluster = cluster if groups is None else groups
    if kind in _CLUSTERED:
        if cluster is None or cluster is False:
            raise CQRegError(
                f"cov_type={cov_type!r} needs the groups: pass cluster='column', or "
                "cov_kwds={'groups': data['column']}."
            )
        return "analytic", cluster
    if kind in _SANDWICH:
        # These ask for independent rows, even where absorbed effects would cluster by default.
        return "robust" if likelihood else "analytic", False if cluster is None else cluster
    if kind in _CLASSICAL and likelihood:
        return "analytic", cluster
    if kind in _ADVICE and kind not in own:
        raise CQRegError(f"cov_type={cov_type!r} is not available. {_ADVICE[kind]}")
    return cov_type, cluster


def _groups(cov_kwds: object) -> object:
    if cov_kwds is None:
        return None
    if not isinstance(cov_kwds, Mapping):
        raise CQRegError("cov_kwds must be a dict, such as {'groups': data['firm']}.")
    others = [
        key
        for key, value in cov_kwds.items()
        if key != "groups" and not (key in ("use_correction", "df_correction") and value is True)
    ]
    if others:
        raise CQRegError(
            f"cov_kwds takes only 'groups'; leave out {checks.listing(others)}. Clustered errors "
            "always have the factor G/(G - 1). For dependence over time, pass the unit as cluster=."
        )
    return cov_kwds.get("groups")
