"""The plot of a confidence set: a test's statistic against the value tested."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import Inversion, in_words
from cqreg._report import plots

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The top of a panel, in critical values.
_TALLEST = 4.0


def inversion_figure(
    inversions: Mapping[str, Inversion],
    term: Estimates,
    axis_labels: tuple[str, str],
    alpha: float,
    ax: Axes | None,
    legend: bool,
) -> Figure:
    """A panel for each title in `inversions`. `term` has an estimate for each."""
    figure, axes = plots.panels(len(inversions), ax)
    level, entries = f"{100 * (1 - alpha):g}%", {}
    low, high = term.interval(alpha, "normal") if term.has_uncertainty else (term.values,) * 2
    marks = np.column_stack([term.values, low, high])
    for panel, inversion, marked in zip(axes, inversions.values(), marks, strict=True):
        entries.update(_draw(panel, inversion, *marked, level=level))
    titles = (
        f"{title}: {in_words(each.intervals)}"
        if len(each.intervals) < 2
        else f"{title}: {len(each.intervals)} pieces"
        for title, each in inversions.items()
    )
    plots.label_panels(axes, *axis_labels, titles)
    if entries and legend:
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
    left, right = np.clip([ends.min() - margin, ends.max() + margin], *inversion.values[[0, -1]])
    return float(left), float(right)
