"""The options of a model and of its `fit`, checked."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, field, fields
from typing import TypeVar

import numpy as np

from cqreg._errors import CQRegError
from cqreg._fit.spellings import own_spelling
from cqreg._support import checks
from cqreg._support.arrays import Array

COV_TYPES = ("weighted_bootstrap", "pairs_bootstrap", "jackknife", "analytic", "none")

_Value = TypeVar("_Value")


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
