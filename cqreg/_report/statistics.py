"""The statistics under the estimates of several fits: their names, their order and their rows."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from cqreg._fit.record import AbsorbedEffects, Record
from cqreg._inference.sandwich import cluster_counts
from cqreg._report.layout import Style, quantile_label
from cqreg._report.table import (
    Cell,
    Row,
    Table,
    count,
    enclosed,
    fixed,
    joined,
    number,
    shared_notation,
)
from cqreg._report.terms import Terms, matching, require_matches

OUTCOME, ABSORBED, FIRST_STAGE, ERRORS = "Outcome", "Absorbed: ", "First-stage F", "Errors"
PSEUDO_R2, MEAN = "Pseudo R-squared", "Outcome mean"
YES, NO = Cell("Yes"), Cell("No")

# In their order, whichever fit is the first to have one, with maketables' short names.
_KNOWN = {
    OUTCOME: "",
    ABSORBED: "",
    "Observations": "N",
    MEAN: "ymean",
    "Censored": "",
    "Selected": "",
    "Clusters": "n_clusters",
    "R-squared": "r2",
    "Adjusted R-squared": "adj_r2",
    "Within R-squared": "r2_within",
    PSEUDO_R2: "pseudo_r2",
    "Log-likelihood": "ll",
    "AIC": "aic",
    "BIC": "bic",
    FIRST_STAGE: "fstat_1st",
}
_SHORT = {short: name for name, short in _KNOWN.items() if short} | {
    "se_type": ERRORS,
    "mean": MEAN,
}
_ON_REQUEST = ("Adjusted R-squared", "AIC", "BIC")

# A saved fit has these counts only in its summary's lines, each before its share of the sample.
_COUNTED = ("Censored", "Selected")
_COUNT = re.compile(r"([\d,]+)(?: rows?)? \([\d.]+%\)")


def first_stage_rows(f_stats: pd.Series) -> dict[str, Cell]:
    return {f"{FIRST_STAGE}: {name}": fixed(f_stat, 1) for name, f_stat in f_stats.items()}


def with_error(value: float, error: float) -> Cell:
    """A statistic such as Heckman's lambda, over its standard error where it has one."""
    if not error > 0:
        return number(value)
    notation = shared_notation([value], [error], 4)
    return Cell(notation(value), (float(value),), error=enclosed("()", (float(error),), notation))


def named_by(key: str, names: Iterable[str]) -> list[str]:
    """The statistics with this name or short name, which may have a row for each variable."""
    key = _SHORT.get(key, key)
    return [name for name in names if key in (name, name.partition(": ")[0])]


def statistic_rows(
    columns: Sequence[Mapping[str, Cell]], stats: Sequence[str] | None, style: Style
) -> list[Row]:
    """Those that `stats` asks for, or the usual ones."""
    if all(len(named_by(FIRST_STAGE, column)) < 2 for column in columns):
        columns = [{_without_variable(k): cell for k, cell in each.items()} for each in columns]
    names = sorted(dict.fromkeys(name for column in columns for name in column), key=_place)
    if stats is None:
        one_outcome = len({column[OUTCOME] for column in columns if OUTCOME in column}) == 1
        names = [n for n in names if n not in _ON_REQUEST and not (n == OUTCOME and one_outcome)]
    else:
        wanted = [name for key in stats for name in named_by(key, names) or [key]]
        require_matches("stats", wanted, names)
        names = matching(wanted, names)
    rows = []
    for name in names:
        absent = NO if name.startswith(ABSORBED) else Cell()
        cells = [style.rounded(each.get(name, absent if each else Cell())) for each in columns]
        if name == OUTCOME:
            cells = [Cell(style.terms.label(cell.text)) for cell in cells]
        rows.append(Row(_label(name, style.terms), tuple(cells), statistic=True))
        if any(cell.error for cell in cells):
            errors = tuple(style.rounded(cell.error or Cell()) for cell in cells)
            rows.append(replace(rows[-1], cells=errors, detail=("std err",)))
    return rows


def statistics_table(
    columns: Sequence[Mapping[str, Cell]],
    quantiles: Sequence[float] | None,
    stats: Sequence[str],
    style: Style,
) -> Table:
    """Those of one fit, for its summary."""
    titles = tuple(map(quantile_label, quantiles)) if quantiles else ("value",)
    return Table((titles,), tuple(statistic_rows(columns, stats, style)), title="Statistics")


def _without_variable(name: str) -> str:
    return FIRST_STAGE if name.startswith(FIRST_STAGE) else name


def _place(name: str) -> int:
    kind = name.partition(": ")[0]
    places = (k for k, known in enumerate(_KNOWN) if known.removesuffix(": ") == kind)
    return next(places, len(_KNOWN) + (name == ERRORS))


def _label(name: str, terms: Terms) -> str:
    kind, colon, variable = name.partition(": ")
    return terms.labels.get(name, joined("", (kind, colon, terms.label(variable))))


def sample_statistics(record: Record) -> dict[str, Cell]:
    """What holds at every quantile, and for marginal effects as for coefficients."""
    facts = dict(record.facts)
    rows = {OUTCOME: Cell(facts["Outcome"]), "Observations": count(record.nobs)}
    if math.isfinite(record.outcome_mean):
        rows[MEAN] = number(record.outcome_mean)
    if absorbed := record.find(AbsorbedEffects):
        rows |= {f"{ABSORBED}{factor}": YES for factor in absorbed.levels}
    for name in _COUNTED:
        if counts := _COUNT.findall(facts.get(name, "")):
            rows[name] = count(sum(int(each.replace(",", "")) for each in counts))
    if first := record.first_stage:
        rows |= first_stage_rows(pd.Series(first.strength[:, 0], list(first.endogenous)))
    errors = record.cov_type.rpartition("_")[2]
    if record.clusters is not None and errors != "none":
        counts = [count(each) for each in cluster_counts(record.clusters)]
        rows["Clusters"] = (
            counts[0] if len(counts) == 1 else Cell(" and ".join(c.text for c in counts))
        )
        errors = "cluster jackknife" if errors == "jackknife" else "clustered"
        errors = f"two-way {errors}" if len(counts) > 1 else errors
    return rows | {ERRORS: Cell(errors)}
