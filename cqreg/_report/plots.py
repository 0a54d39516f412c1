"""Figures. They take their colours from the user's style, and differ by line as well."""

from __future__ import annotations

import math
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from cqreg._errors import CQRegError
from cqreg._inference.estimates import Caveat, Estimates
from cqreg._report.layout import quantile_label, quantiles_label
from cqreg._support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.text import Text

_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 3)))
_MARKERS = "osD^vPX"
_OWN = "cqreg"
_DAGGER = " \N{DAGGER}"
_INTERVAL_KEY: dict[str, Any] = {"color": "grey", "linestyle": "", "marker": "|", "markersize": 12}


def panels(
    count: int, ax: Axes | None, *, columns: int | None = None, share_y: bool = False
) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        if count > 1:
            raise CQRegError(f"ax holds one panel and this plot has {count}. Ask for one of them.")
        figure: Any = ax.figure
        show_once(figure.figure)
        return figure.figure, [ax]
    import matplotlib.pyplot as plt

    columns = columns or (2 if count == 4 else min(count, 3))
    rows, (width, height) = math.ceil(count / columns), plt.rcParams["figure.figsize"]
    size = (width, height) if count == 1 else (0.55 * width * columns, 0.6 * height * rows + 0.4)
    figure, grid = plt.subplots(
        rows, columns, figsize=size, squeeze=False, sharey=share_y, layout="constrained"
    )
    for unused in grid.flat[count:]:
        unused.remove()
    figure.set_gid(_OWN)
    show_once(figure)
    return figure, list(grid.flat[:count])


def _literal(texts: Iterable[Text]) -> None:
    for text in texts:
        text.set(parse_math=False, usetex=False)


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    _literal([ax.set_xlabel(x), ax.set_ylabel(y), ax.set_title(title, fontsize="medium")])


def label_panels(axes: Sequence[Axes], x: str, y: str, titles: Iterable[str]) -> None:
    """Panels of one quantity name it once a row."""
    for panel, title in zip(axes, titles, strict=True):
        place = panel.get_subplotspec()
        inner = len(axes) > 1 and place is not None and not place.is_first_col()
        label(panel, x, "" if inner else y, title)


def legend(figure: Figure, axes: Sequence[Axes], entries: Mapping[str, Artist]) -> None:
    """One legend: inside a single panel, or below several.

    In a user's figure it goes above the data, and is not repeated from panel to panel.
    """
    handles, blanks = list(entries.values()), ["text"] * len(entries)
    for name, handle in entries.items():  # For a legend that the user makes anew.
        handle.set_label(name)
    shown = ([t.get_text() for t in old.get_texts()] for old in _other_legends(figure, axes[0]))
    if list(entries) in shown:
        return
    borrowed = figure.get_gid() != _OWN
    if borrowed:
        made = axes[0].legend(handles, blanks, frameon=False, loc="upper left", fontsize="small")
    elif len(axes) == 1:
        made = axes[0].legend(handles, blanks, frameon=False, handlelength=3)
    else:
        columns = min(len(entries), 5)
        made = figure.legend(
            handles,
            blanks,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            handlelength=3,
        )
    # Labels are set afterwards, as matplotlib hides any that starts with an underscore.
    for text, name in zip(made.get_texts(), entries, strict=True):
        text.set_text(name)
    _literal(made.get_texts())
    if borrowed:
        _make_room(axes[0], made)


def _other_legends(figure: Figure, panel: Axes) -> list[Legend]:
    found = (other.get_legend() for other in figure.axes if other is not panel)
    return [each for each in found if each]


def _make_room(ax: Axes, made: Legend) -> None:
    """Raise the top of the axis until the data ends below the legend, with a margin for layout."""
    share = min(1.25 * made.get_window_extent().height / ax.get_window_extent().height + 0.03, 0.6)
    low, high = ax.get_ylim()
    ax.set_ylim(low, max(high, low + (ax.dataLim.y1 - low) / (1 - share)))


def caption(figure: Figure, axes: Sequence[Axes], sentences: Sequence[str]) -> None:
    """Small print under a single panel, or under several. Call it after `legend`."""
    if not sentences:
        return
    width = 13 * figure.get_figwidth() * (axes[0].get_position().width if len(axes) == 1 else 1)
    text = textwrap.fill(" ".join([*sentences, "See summary()."]), max(int(width), 20))
    made: Any
    if len(axes) == 1:
        under = ("axes fraction", axes[0].xaxis.label)
        made = axes[0].annotate(
            text, (0, 0), (0, -4), xycoords=under, textcoords="offset points", va="top"
        )
    elif figure.legends:  # The legend has the place of the figure's own label.
        figure.legends[-1].set_title(text)
        made = figure.legends[-1].get_title()
    else:
        made = figure.supxlabel(text)
    made.set_fontsize("small")
    _literal([made])


def warned(caveats: Sequence[Caveat], mark: str = "", fit: str = "the fit") -> list[str]:
    """A caption's sentences on where a fit gave warnings. `mark` is how the plot shows that."""
    levels = {each.q for each in caveats if each.q is not None}
    where = quantiles_label(levels)
    places = [f"at {where} ({mark})" if mark else f"at {where}"] if levels else []
    if any(each.q is None for each in caveats):
        places.insert(0, "as a whole")
    return [f"Warning for {fit} {', and '.join(places)}."] if places else []


def _cross_warned(ax: Axes, x: Array, y: Array, caveats: Sequence[Caveat]) -> None:
    """Cross the points whose quantile, in `x`, has a warning."""
    at = np.isin(x, [caveat.q for caveat in caveats if caveat.q is not None])
    if at.any():
        ink = ax.xaxis.label.get_color()
        ax.scatter(x[at], y[at], s=55, marker="x", color=ink, linewidths=1.2, zorder=4)


def _crosses(shown: Estimates) -> str:
    """The name of the mark, unless every quantile with a warning is missing from the plot."""
    drawn = any(
        np.isfinite(values).any() and any(caveat.q == q for caveat in shown.caveats)
        for q, values in zip(shown.quantiles or (), shown.values, strict=False)
    )
    return "crossed" if drawn else ""


def by_quantile(
    quantiles: Sequence[float], lines: Array, caveats: Sequence[Caveat] = ()
) -> dict[str, Array]:
    """Lines by their label, from the lowest quantile to the highest. A warning adds a dagger."""
    marks = {caveat.q: _DAGGER for caveat in caveats}
    return {
        quantile_label(quantiles[k]) + marks.get(quantiles[k], ""): lines[k]
        for k in np.argsort(quantiles)
    }


def _opacity(name: str) -> float | None:
    return 0.4 if name.endswith(_DAGGER) else None


def draw_lines(
    ax: Axes, x: Array, lines: Mapping[str, Array], *, marked: bool
) -> dict[str, Artist]:
    """Returns the legend's entries. Many lines run from dark to light, and a few are named."""
    import matplotlib

    if len(lines) > len(_DASHES):
        shades = matplotlib.colormaps[matplotlib.rcParams["image.cmap"]](
            np.linspace(0, 0.85, len(lines))
        )
        drawn = [
            (name, ax.plot(x, y, color=shade, linewidth=1, alpha=_opacity(name))[0])
            for (name, y), shade in zip(lines.items(), shades, strict=True)
        ]
        return dict(drawn[k] for k in np.linspace(0, len(drawn) - 1, 5).round().astype(int))
    handles: dict[str, Artist] = {}
    for (name, y), dashes, marker in zip(lines.items(), _DASHES, _MARKERS, strict=False):
        mark = marker if marked else None
        handles[name] = ax.plot(
            x, y, linestyle=dashes, marker=mark, markersize=4, alpha=_opacity(name)
        )[0]
    return handles


def zero_line(ax: Axes, *, upright: bool = False) -> None:
    """Drawn only where zero is in view, so that it never stretches the axis."""
    low, high = ax.get_xlim() if upright else ax.get_ylim()
    if low < 0 < high:
        draw = ax.axvline if upright else ax.axhline
        draw(0, color=ax.spines["left"].get_edgecolor(), linewidth=0.6, zorder=1)


def draw_process(
    ax: Axes, x: Array, term: Estimates, alpha: float, *, uniform: bool, method: str = "normal"
) -> dict[str, Artist]:
    """One name's estimates against `x`, with its bands."""
    order, level = np.argsort(x), f"{100 * (1 - alpha):g}%"
    x, values = x[order], term.values[order, 0]
    (line,) = ax.plot(x, values, marker="o", markersize=3, zorder=3)
    handles: dict[str, Artist] = {"Estimate": line}
    if term.has_uncertainty:
        low, high = (bound[order, 0] for bound in term.interval(alpha, method))
        colour = line.get_color()
        if np.isfinite(values).sum() == 1:
            handles[f"{level} interval"] = ax.vlines(x, low, high, color=colour)
        else:
            band = ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
            handles[f"{level} pointwise band"] = band
            for bound in term.interval(alpha, "uniform") if uniform else ():
                (edge,) = ax.plot(x, bound[order, 0], color=colour, linestyle="--", linewidth=0.9)
                handles[f"{level} uniform band"] = edge
    zero_line(ax)
    return handles


def estimates_figure(
    estimates: Estimates,
    quantity: str,
    alpha: float,
    *,
    uniform: bool,
    ax: Axes | None,
    with_legend: bool,
) -> Figure:
    """A panel for each name against the quantile; with one quantile or none, one for all."""
    if len(estimates.values) == 1:
        return _intervals_figure(estimates, quantity, alpha, ax)
    figure, axes = panels(len(estimates.names), ax)
    x, entries = np.array(estimates.quantiles), {}
    for k, panel in enumerate(axes):
        entries.update(draw_process(panel, x, estimates.take([k]), alpha, uniform=uniform))
        _cross_warned(panel, x, estimates.values[:, k], estimates.caveats)
    label_panels(axes, "Quantile", quantity, estimates.names)
    if with_legend and len(entries) > 1:
        legend(figure, axes, entries)
    caption(figure, axes, warned(estimates.caveats, _crosses(estimates)))
    return figure


def _intervals_figure(estimates: Estimates, quantity: str, alpha: float, ax: Axes | None) -> Figure:
    low, high = estimates.interval(alpha, "normal")
    figure, (panel,) = panels(1, ax)
    places = np.arange(len(estimates.names))
    if ax is None:
        figure.set_figheight(1.2 + 0.35 * len(places) + 0.2 * bool(estimates.caveats))
    (points,) = panel.plot(estimates.values[0], places, linestyle="none", marker="o", zorder=3)
    if estimates.has_uncertainty:
        panel.hlines(places, low[0], high[0], color=points.get_color())
        quantity += f", with its {100 * (1 - alpha):g}% interval"
    panel.set_yticks(places, estimates.names)
    _literal(panel.get_yticklabels())
    panel.set_ylim(len(places) - 0.5, -0.5)
    zero_line(panel, upright=True)
    label(
        panel, quantity, title=quantile_label(estimates.quantiles[0]) if estimates.quantiles else ""
    )
    caption(figure, [panel], warned(estimates.caveats))
    return figure


def comparison_figure(
    effects: Mapping[str, Estimates],
    quantity: str,
    alpha: float | None,
    ax: Axes | None,
    with_legend: bool,
) -> Figure:
    """Each model's effect against the quantile. A model without quantiles is a level line."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    figure, (panel,) = panels(1, ax)
    levels = [q for effect in effects.values() for q in effect.quantiles or ()]
    span = np.array([min(levels), max(levels)] if len(set(levels)) > 1 else [0.0, 1.0])
    handles: dict[str, Artist] = {}
    bands: dict[str, Artist] = {}
    sentences = []
    for (name, effect), dashes, marker in zip(effects.items(), cycle(_DASHES), cycle(_MARKERS)):
        x = np.sort(effect.quantiles) if effect.quantiles else span
        order = np.argsort(effect.quantiles) if effect.quantiles else np.zeros(2, int)
        mark = marker if effect.quantiles else None
        (line,) = panel.plot(
            x, effect.values[order, 0], linestyle=dashes, marker=mark, markersize=4
        )
        handles[name] = line
        _cross_warned(panel, x, effect.values[order, 0], effect.caveats)
        sentences += warned(effect.caveats, _crosses(effect), name)
        if alpha is not None and effect.has_uncertainty:
            low, high = (bound[order, 0] for bound in effect.interval(alpha, "normal"))
            if len(x) == 1:
                panel.vlines(x, low, high, color=line.get_color())
                bands[f"{100 * (1 - alpha):g}% interval"] = Line2D([], [], **_INTERVAL_KEY)
            else:
                panel.fill_between(x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
                bands[f"{100 * (1 - alpha):g}% pointwise band"] = Patch(color="grey", alpha=0.25)
    zero_line(panel)
    label(panel, "Quantile", quantity)
    if with_legend:
        legend(figure, [panel], {**handles, **bands})
    caption(figure, [panel], sentences)
    return figure


def curves_figure(
    x: Array,
    curves: Mapping[str, Mapping[str, Array]],
    axis_labels: tuple[str, str],
    *,
    ax: Axes | None,
    with_legend: bool,
    columns: int | None = None,
    caveats: Sequence[Caveat] = (),
) -> Figure:
    """A panel for each title in `curves`, with a line for each of its entries."""
    figure, axes = panels(len(curves), ax, columns=columns, share_y=True)
    # A line that some panel lacks keeps its place there, so that one legend holds for all.
    names = sorted({name for lines in curves.values() for name in lines})
    for panel, lines in zip(axes, curves.values(), strict=True):
        every = {name: lines.get(name, np.full(len(x), np.nan)) for name in names}
        handles = draw_lines(panel, x, every, marked=False)
    label_panels(axes, *axis_labels, curves)
    if with_legend and len(handles) > 1:
        legend(figure, axes, handles)
    faint = any(map(_opacity, names))
    caption(figure, axes, warned(caveats, f"faint,{_DAGGER}" if faint else ""))
    return figure


def show_once(figure: Figure) -> None:
    """The inline backend shows each open figure after a cell, and the cell its last value too.

    So a figure is closed when it is shown as that value, and not before: until then the user can
    add to it, and pyplot can save it.
    """
    if _is_inline():
        vars(figure)["_repr_mimebundle_"] = partial(_close_if_cell_value, figure)


def _is_inline() -> bool:
    import matplotlib

    return matplotlib.get_backend().endswith("inline")


def _close_if_cell_value(figure: Figure, **_: object) -> None:
    """IPython calls this before its own formatters, which go on to draw the figure."""
    import matplotlib.pyplot as plt

    shell = sys.modules["IPython"].get_ipython()
    # A kernel's hook holds a message only while it shows a cell's value.
    if _is_inline() and getattr(getattr(shell, "displayhook", None), "msg", None):
        plt.close(figure)
