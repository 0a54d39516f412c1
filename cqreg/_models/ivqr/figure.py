"""The figure of a weak-instrument-robust confidence set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cqreg._inference.estimates import Estimates
from cqreg._models.ivqr.robust_set import Inversion, in_words
from cqreg._report import plots
from cqreg._report.layout import quantile_label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The top of a panel, in critical values.
_TALLEST = 4.0


def robust_set_figure(
    inversions: Mapping[float, Inversion], term: Estimates, alpha: float, ax: Axes | None
) -> Figure:
    """`term` has the endogenous coefficient's estimates."""
    figure, axes = plots.panels(len(inversions), ax)
    level, entries = f"{100 * (1 - alpha):g}%", {}
    low, high = term.interval(alpha, "normal") if term.has_uncertainty else (term.values,) * 2
    marks = np.column_stack([term.values, low, high])
    for panel, inversion, line in zip(axes, inversions.values(), marks, strict=True):
        entries.update(_draw(panel, inversion, *line, level=level))
    titles = (
        f"{quantile_label(q)}: {in_words(each.intervals)}"
        if len(each.intervals) < 2
        else f"{quantile_label(q)}: {len(each.intervals)} pieces"
        for q, each in inversions.items()
    )
    plots.label_panels(axes, f"Coefficient of {term.names[0]}", "Rank-score statistic", titles)
    if entries:
        plots.legend(figure, axes, entries)
    return figure


def _draw(
    ax: Axes, inversion: Inversion, estimate: float, low: float, high: float, *, level: str
) -> dict[str, Artist]:
    if not len(inversion.values):
        return {}
    left, right = _view(inversion, estimate)
    (curve,) = ax.plot(inversion.values, inversion.statistics)
    ink = ax.xaxis.label.get_color()
    entries: dict[str, Artist] = {
        "Critical value": ax.axhline(inversion.critical, color=ink, linestyle="--", linewidth=0.9)
    }
    for ends in np.clip(np.reshape(inversion.intervals, (-1, 2)), left, right):
        shade = ax.axvspan(*ends, color=curve.get_color(), alpha=0.2, linewidth=0)
        entries[f"{level} robust set"] = shade
    if np.isfinite(estimate):
        height = 1.25 * inversion.critical
        entries["Estimate"] = ax.plot(estimate, height, "o", color=ink, markersize=4)[0]
        if high > low:
            entries[f"{level} Wald interval"] = ax.plot([low, high], [height] * 2, color=ink)[0]
    shown = inversion.statistics[(inversion.values >= left) & (inversion.values <= right)]
    top = max(_TALLEST * inversion.critical, 2 * shown.min(initial=np.inf) if len(shown) else 0)
    ax.set(
        xlim=(left, right), ylim=(0, min(top, 1.1 * shown.max(initial=1.4 * inversion.critical)))
    )
    return entries


def _view(inversion: Inversion, estimate: float) -> tuple[float, float]:
    """Room for the estimate and the set's finite ends; failing those, the middle of the scan."""
    ends = np.array([estimate, *np.ravel(inversion.intervals)])
    ends = ends[np.isfinite(ends)]
    bounded = inversion.intervals and np.isfinite(inversion.intervals).all()
    if not bounded:
        ends = np.r_[ends, np.percentile(inversion.values, [20, 80])]
    margin = (0.5 if bounded else 0.2) * np.ptp(ends)
    return float(ends.min() - margin), float(ends.max() + margin)
