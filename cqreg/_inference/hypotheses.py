"""Wald tests, Kolmogorov-Smirnov tests over the quantiles, and confidence sets by inversion."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtr

from cqreg._errors import CQRegError, FormulaError, NotIdentifiedError, SpecificationWarning, warn
from cqreg._inference.estimates import Estimates, square_root, studentised
from cqreg._support import checks
from cqreg._support.arrays import Array
from cqreg._support.habits import alias

NULLS = {
    "constant": "is the same at every quantile",
    "zero": "is zero at every quantile",
    "positive": "is zero or positive at every quantile",
    "negative": "is zero or negative at every quantile",
}
EXCLUDED = "valid instruments (the surplus ones have no effect on the outcome)"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ENDS = ("", ",")
Intervals = list[tuple[float, float]]
_BISECTIONS = 10


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test. It prints as a short report.

    Attributes
    ----------
    null : str
        The hypothesis in words.
    method : str
        The kind of statistic.
    statistic, pvalue : float
    df : int or None
        The number of restrictions in a Wald test.
    stat, pval : float
        linearmodels' names for the statistic and its p-value.
    """

    null: str
    method: str
    statistic: float
    pvalue: float
    df: int | None = None

    stat, pval, df_num = alias("statistic"), alias("pvalue"), alias("df")

    def __repr__(self) -> str:
        return f"H0: {self.null}\n{verdict(self)}"

    def summary(self) -> str:
        """The report as text."""
        return repr(self)


@dataclass(frozen=True, repr=False)
class FTest(HypothesisTest):
    """The outcome of `f_test`: a `HypothesisTest`, with statsmodels' names too.

    Attributes
    ----------
    fvalue : float
        The statistic.
    df_num, df_denom : float
        The degrees of freedom of the F distribution.
    """

    df_denom: float = 0

    fvalue = alias("statistic")

    @classmethod
    def of(cls, wald: HypothesisTest, df_denom: float) -> FTest:
        df = wald.df or 1
        statistic = wald.statistic / df
        if isinstance(wald, _FewClusters):
            df_denom = wald.freedom - df + 1
            statistic *= df_denom / wald.freedom
        return cls(wald.null, "F", statistic, float(fdtrc(df, df_denom, statistic)), df, df_denom)


@dataclass(frozen=True, repr=False)
class _FewClusters(HypothesisTest):
    """A Wald test whose covariance has few degrees of `freedom`."""

    freedom: float = 1.0


def verdict(test: HypothesisTest) -> str:
    """The statistic and its p-value, in one line."""
    degrees: object = test.df
    if isinstance(test, FTest | _FewClusters):
        second = test.df_denom if isinstance(test, FTest) else test.freedom
        degrees = f"{test.df}, {second:.1f}".removesuffix(".0")
    freedom = "" if degrees is None else f"({degrees})"
    pvalue = "< 0.0001" if test.pvalue < 1e-4 else f"= {test.pvalue:.4f}"
    return f"{test.method}{freedom} = {test.statistic:.2f}, p-value {pvalue}"


def respelt(text: str, names: Sequence[str]) -> str:
    """Text with names as the table spells them, however they were quoted, spaced or ordered."""
    for name in names:
        text = text.replace(f"`{name}`", name)
        if "(" in name and (tight := name.replace(" ", "")) not in names:
            text = re.sub(" *".join(map(re.escape, tight)), name.replace("\\", r"\\"), text)
        for order in permutations(name.split(":")) if 0 < name.count(":") < 4 else ():
            if (other := ":".join(order)) in text and other not in names:
                whole = rf"(?<![\w.:]){re.escape(other)}(?![\w.:[(])"
                text = re.sub(whole, name.replace("\\", r"\\"), text)
    return text


def restrictions(terms: Sequence[str], hypothesis: object) -> tuple[Array, list[str], Array]:
    """The combinations that a hypothesis restricts, their names, and the values it gives them."""
    from patsy import DesignInfo, PatsyError

    names, read = list(terms), hypothesis
    if isinstance(read, list | tuple) and read and all(isinstance(part, str) for part in read):
        read = ", ".join(read)
    if isinstance(read, str):
        read = respelt(read, [name for name in names if not is_numbered(name)])
        read = with_quoted_numbers(read, names)
        names = [f"`{name}`" if is_numbered(name) else name for name in names]
    try:
        constraint = DesignInfo(names).linear_constraint(read)
    except (PatsyError, ValueError, TypeError, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise FormulaError(
            f"Cannot read the hypothesis {hypothesis!r} ({reason}). Write it like 'a = 0, b = c', "
            f"or as a matrix with a column for each of {checks.listing(terms)}."
        ) from None
    names = [_combination(weights, terms) for weights in constraint.coefs]
    return constraint.coefs, names, constraint.constants.ravel()


def equations(contrasts: Estimates, targets: Array) -> tuple[str, ...]:
    sides = zip(contrasts.names, targets, strict=True)
    return tuple(f"{name} = {target or 0:g}" for name, target in sides)


def _combination(weights: Array, names: Sequence[str]) -> str:
    """Such as 'a - 2 b', with the positive terms first."""
    text = ""
    for weight, name in sorted(zip(weights, names, strict=True), key=lambda pair: pair[0] < 0):
        if weight:
            shown = f"`{name}`" if is_numbered(name) else name
            term = shown if abs(weight) == 1 else f"{abs(weight):g} {shown}"
            text += f" - {term}" if weight < 0 else f" + {term}"
    return text.removeprefix(" + ").lstrip()


def wald(
    contrasts: Estimates, targets: Array | float, null: str, *, many: bool = False
) -> HypothesisTest:
    """Test that all contrasts equal their targets. Redundant ones count once.

    With `many`, the restrictions may be numerous beside the draws, whose covariance is then
    noisy: the p-value comes from Hotelling's distribution, which allows for that. So it does
    where the contrasts have few degrees of freedom.
    """
    contrasts.require_uncertainty("A test")
    if not contrasts.names or not np.isfinite(contrasts.values + contrasts.errors).all():
        raise NotIdentifiedError(_NO_ERROR)
    if contrasts.draws is not None:
        contrasts = _with_complete_draws(contrasts, contrasts.draws)
    root, inverse = square_root(contrasts.covariance)
    df, gaps = round(float(np.trace(inverse @ root))), contrasts.values.ravel() - targets
    if not df:
        raise NotIdentifiedError(_NO_ERROR)
    untested = np.abs(gaps - root @ (inverse @ gaps))
    if df < len(gaps) and (untested > 1e-4 * (np.abs(gaps) + contrasts.errors[0])).any():
        raise CQRegError(
            f"The covariance of these {len(gaps)} restrictions has rank {df}, so they cannot be "
            "tested together. They contradict each other, involve an estimate whose standard "
            "error is zero, or outnumber the clusters. Test fewer of them."
        )
    statistic = float(np.sum((inverse @ gaps) ** 2))
    if contrasts.freedom:
        freedom = contrasts.freedom.jointly(df)
        if contrasts.draws is not None:
            freedom = min(freedom, len(contrasts.draws) - 1)
        test = _FewClusters(null, "Hotelling T-square", statistic, np.nan, df, freedom)
        return replace(test, pvalue=FTest.of(test, freedom).pvalue)
    if many and contrasts.draws is not None:
        reps = len(contrasts.draws)
        pvalue = fdtrc(df, reps - df, statistic * (reps - df) / (df * (reps - 1)))
        return HypothesisTest(null, "Hotelling T-square", statistic, float(pvalue), df)
    return HypothesisTest(null, "Wald chi-square", statistic, float(chdtrc(df, statistic)), df)


def _with_complete_draws(contrasts: Estimates, draws: Array) -> Estimates:
    draws = draws[~np.isnan(draws).any(axis=(1, 2))]
    if len(draws) <= len(contrasts.names) + 1:
        raise CQRegError(
            f"The test has {checks.counted(len(contrasts.names), 'restriction')} and only "
            f"{len(draws)} complete bootstrap replications. Fit with more reps, or test fewer "
            "terms or quantiles."
        )
    return replace(contrasts, draws=draws)


def joint_zero(estimates: Estimates, null: str) -> HypothesisTest:
    """Test that every identified value is zero."""
    picks = np.eye(estimates.values.size)[np.isfinite(estimates.values).ravel()]
    return wald(
        estimates.combine(picks, [""] * len(picks)), 0.0, null, many=len(estimates.values) > 1
    )


def require_surplus(instruments: int, endogenous: int) -> None:
    if instruments <= endogenous:
        raise CQRegError(
            "overid_test needs more instruments than endogenous variables, and this model has "
            f"{instruments} for {endogenous}. Without a surplus, the data cannot tell whether an "
            "instrument is valid."
        )


def equality(estimates: Estimates) -> HypothesisTest:
    """Test that each name has one value across the quantiles at which it is identified."""
    estimates.require_uncertainty("A test")
    places = np.arange(estimates.values.size).reshape(estimates.values.shape)
    picks, steps = np.eye(estimates.values.size), []
    for column, values in zip(places.T, (estimates.values + estimates.errors).T, strict=True):
        steps += list(np.diff(picks[column[np.isfinite(values)]], axis=0))
    if not steps and np.isfinite(estimates.values).sum(axis=0).max() > 1:
        raise NotIdentifiedError(_NO_ERROR)
    if not steps:
        raise CQRegError(_NEEDS_SEVERAL.format("equality_test"))
    verb = "is" if len(estimates.names) == 1 else "are each"
    null = f"{', '.join(estimates.names)} {verb} the same at every quantile"
    return wald(estimates.combine(np.array(steps), [""] * len(steps)), 0.0, null, many=True)


def process(estimates: Estimates, null: str) -> HypothesisTest:
    """The largest studentised departure of one name from the null, against recentred draws."""
    checks.choice("null", null, NULLS)
    estimates.require_uncertainty("A test")
    known = np.eye(len(estimates.values))[np.isfinite(estimates.values[:, 0])]
    if len(known) < 2:
        raise CQRegError(_NEEDS_SEVERAL.format("process_test"))
    picks = known - known.mean(axis=0) if null == "constant" else known
    path = estimates.combine(picks, [""] * len(known))
    scaled = studentised(np.vstack([path.values, path.deviations[:, 0]]), path.errors)
    departures = {"positive": -scaled, "negative": scaled}.get(null, np.abs(scaled))
    largest = np.fmax.reduce(departures, axis=1)
    statistic, draws = largest[0], largest[1:][np.isfinite(largest[1:])]
    if np.isnan(statistic):
        raise NotIdentifiedError(_NO_ERROR)
    normal = statistic
    if path.degrees is not None:  # The draws are normal, so take each t to the same tail of that.
        normal = np.nanmax(-ndtri(stdtr(path.degrees[0], -departures[0])))
    pvalue = (1 + np.count_nonzero(draws >= normal)) / (1 + len(draws))
    wording = f"{estimates.names[0]} {NULLS[null]}"
    return HypothesisTest(wording, "Kolmogorov-Smirnov", float(statistic), float(pvalue))


_NO_ERROR = (
    "The hypothesis involves a coefficient that is not identified, or has no standard error. "
    "Leave that coefficient out of it."
)
_NEEDS_SEVERAL = (
    "{} compares quantiles, and needs at least two that are identified. "
    "Fit with a sequence, such as q=[0.25, 0.5, 0.75]."
)


def is_numbered(name: str) -> bool:
    return re.fullmatch(_NUMBER, name) is not None


def with_quoted_numbers(hypothesis: str, names: Sequence[str]) -> str:
    """The hypothesis with back quotes around each number that stands for a coefficient."""
    numbered = set(filter(is_numbered, names))
    if not numbered:
        return hypothesis
    others = sorted(set(names) - numbered, key=len, reverse=True)
    pattern = "|".join(["`[^`]*`", *map(re.escape, others), _NUMBER, r"\S"])
    matches = list(re.finditer(pattern, hypothesis))
    tokens = ["", "", *(match[0] for match in matches), "", ""]
    for k, match in reversed(list(enumerate(matches))):
        if match[0] in numbered and _is_coefficient(tokens[k : k + 5], numbered):
            hypothesis = f"{hypothesis[: match.start()]}`{match[0]}`{hypothesis[match.end() :]}"
    return hypothesis


def _is_coefficient(around: list[str], numbered: set[str]) -> bool:
    """Judge a token by the two on either side of it, and warn where they leave a doubt."""
    earlier, before, token, after, later = around
    if before in _ENDS and after in (*_ENDS, "="):
        return True
    factors = [other for mark, other in ((before, earlier), (after, later)) if mark == "*"]
    if before == "/" or any(not is_numbered(f) and f not in ("(", ")") for f in factors):
        return False
    alone_on_right = after in _ENDS and (before == "=" or (earlier, before) == ("=", "-"))
    if alone_on_right and (float(token) == 0 or (float(token) == 1 and earlier not in numbered)):
        return False
    warn(
        SpecificationWarning(
            f"In the hypothesis, {token} is read as the coefficient of that name. Write `{token}` "
            f"to say so, or {token}{'0' if '.' in token else '.0'} for the number."
        )
    )
    return True


@dataclass(frozen=True)
class Inversion:
    """The `statistics` at ascending `values`, and the `intervals` under the `critical` one."""

    values: Array
    statistics: Array
    critical: float
    intervals: Intervals

    @classmethod
    def of(
        cls,
        statistic: Callable[[float], float],
        points: Array,
        order: Iterable[int],
        critical: float,
        ends: tuple[float, float] = (-np.inf, np.inf),
    ) -> Inversion:
        """Test the ascending `points` in this `order`, and bisect each boundary.

        An outermost point that is accepted stands for the parameter's range up to its `ends`.
        A piece that lies between two points is missed.
        """
        seen = {float(points[k]): statistic(points[k]) for k in order}
        accepted, edges = np.array([seen[point] <= critical for point in points]), []
        for k in np.flatnonzero(np.diff(accepted)):
            low, high = map(float, points[k : k + 2])
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                seen[middle] = statistic(middle)
                like_low = (seen[middle] <= critical) == accepted[k]
                low, high = (middle, high) if like_low else (low, middle)
            edges.append((low + high) / 2)
        edges = [ends[0]] * int(accepted[0]) + edges + [ends[1]] * int(accepted[-1])
        values, statistics = np.array(sorted(seen.items())).T
        return cls(values, statistics, critical, list(zip(edges[::2], edges[1::2], strict=True)))

    @classmethod
    def of_everything(cls) -> Inversion:
        return cls(np.empty(0), np.empty(0), np.nan, [(-np.inf, np.inf)])

    def times(self, unit: float) -> Inversion:
        intervals = [(low * unit, high * unit) for low, high in self.intervals]
        return Inversion(self.values * unit, self.statistics, self.critical, intervals)


def in_words(intervals: Intervals) -> str:
    if intervals == [(-np.inf, np.inf)]:
        return "the whole line"
    pieces = [
        f"{'(' if low == -np.inf else '['}{_figure(low)}, {_figure(high)}"
        f"{')' if high == np.inf else ']'}"
        for low, high in intervals
    ]
    return " and ".join(pieces) or "empty"


def _figure(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
