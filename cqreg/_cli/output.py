"""Turn results into a table and a plot, and put each where it was asked for."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from cqreg._errors import CQRegError, DataError
from cqreg._report import summary
from cqreg._report.layout import Style
from cqreg._report.markup import csv_text, spreadsheet_text
from cqreg._report.table import Page
from cqreg._results.base import Results
from cqreg._results.coefficients import Coefficients
from cqreg._support import checks
from cqreg._support.atomic import replacing

_FORMAT_OF = {**summary.FORMAT_OF, ".json": "json"}
FORMATS = tuple(sorted(set(_FORMAT_OF.values())))
STYLE_FLAGS = ("digits", "decimals", "stars", "keep", "drop")
_TIDY = ("csv", "json")
_NOT_WRITTEN = (".xls", ".doc", ".pdf", ".dta", ".parquet")
_IMAGES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


@dataclass(frozen=True)
class Report:
    """`intervals` has arguments of `conf_int`. With `included`, the summary shows the effects."""

    results: Results
    effects: Coefficients | None = None
    intervals: Mapping[str, Any] = field(default_factory=dict)
    included: bool = False

    @property
    def subject(self) -> Coefficients:
        """What is shown where there is room for one set of estimates only."""
        return self.results if self.effects is None else self.effects

    def text(self, format: str, style: Mapping[str, Any]) -> str:
        if format in _TIDY:
            tidy = self.subject.tidy(**self.intervals)
            return _as_csv(tidy) if format == "csv" else _as_json(tidy)
        return summary.as_text(self.pages(style), format)

    def pages(self, style: Mapping[str, Any]) -> list[Page]:
        """Rows are chosen among the subject's alone: its names differ from the coefficients'."""
        if self.effects is None or self.included:
            return [self.results.summary(**self.intervals, **style)._page]
        whole = {name: value for name, value in style.items() if name not in ("keep", "drop")}
        parts = (self.results, whole), (self.effects, style)
        return [part.summary(**self.intervals, **options)._page for part, options in parts]

    def image(self, extension: str) -> bytes:
        import matplotlib

        matplotlib.use("Agg")
        import matplotlib.pyplot as plt

        level = {name: value for name, value in self.intervals.items() if name == "alpha"}
        figure, image = self.subject.plot(**level), io.BytesIO()
        figure.savefig(image, format=extension.removeprefix("."), dpi=150)
        plt.close(figure)
        return image.getvalue()


def _as_csv(tidy: pd.DataFrame) -> str:
    safe = tidy.assign(term=tidy["term"].map(spreadsheet_text))
    return csv_text([safe.columns, *safe.astype(object).where(safe.notna(), "").to_numpy()])


def _as_json(tidy: pd.DataFrame) -> str:
    """pandas' own writer rounds, and Python's writes NaN, which is not JSON."""
    records = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in tidy.to_dict("records")
    ]
    return json.dumps(records, indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True)
class Output:
    """The form of the table, and the files to write. `style` has arguments of `summary`."""

    format: str
    style: Mapping[str, Any]
    table: str | None
    plot: str | None
    save: str | None

    @classmethod
    def checked(
        cls,
        *,
        source: str | None = None,
        format: str | None = None,
        style: Mapping[str, Any] | None = None,
        table: str | None = None,
        plot: str | None = None,
        save: str | None = None,
    ) -> Output:
        """Find out before a long fit whether its results can be written."""
        named = {"--output": table, "--plot": plot, "--save": save}
        targets = {flag: path for flag, path in named.items() if path is not None}
        for flag, path in targets.items():
            _require_writable(flag, path)
            if source is not None and _same_file(path, source):
                raise DataError(f"{flag} would overwrite the data, {source!r}. Name another file.")
        for one, other in combinations(targets, 2):
            if _same_file(targets[one], targets[other]):
                raise DataError(f"{one} and {other} name the same file. Give each its own.")
        if plot is not None and _extension(plot) not in _IMAGES:
            raise CQRegError(
                f"--plot {plot!r} does not say what kind of image to draw. End the name in one "
                f"of {', '.join(_IMAGES)}."
            )
        format = _checked_format(format, table)
        return cls(format, _checked_style(style or {}, format), table, plot, save)

    def deliver(self, report: Report) -> str:
        """Write the files, and return the table unless it went into one."""
        shown, contents = "", {}
        if self.table is None:
            shown = report.text(self.format, self.style)
        elif self.format in summary.OFFICE:
            contents[self.table] = summary.as_bytes(report.pages(self.style), self.format)
        else:
            contents[self.table] = summary.encoded(report.text(self.format, self.style))
        if self.plot is not None:
            contents[self.plot] = report.image(_extension(self.plot))
        if self.save is not None:
            report.results.save(self.save)
        for path, content in contents.items():
            with replacing(path) as file:
                file.write(content)
        return shown


def _checked_format(format: str | None, table: str | None) -> str:
    if format is None and _extension(table) in _NOT_WRITTEN:
        raise CQRegError(
            f"--output cannot write {_extension(table)} files. End the name in one of "
            f"{', '.join(_FORMAT_OF)}."
        )
    format = format or _FORMAT_OF.get(_extension(table), "text")
    if format in summary.OFFICE:
        if table is None:
            raise CQRegError(f"--format {format} needs a file. Add --output table.{format}.")
        summary.office_writer(format)
    return format


def _checked_style(given: Mapping[str, Any], format: str) -> dict[str, Any]:
    style = {name: value for name, value in given.items() if value is not None}
    if style and format in _TIDY:
        raise CQRegError(
            f"{format} output keeps every digit and every row. Leave --{next(iter(style))} out."
        )
    if checks.whole_number("--digits", digits := style.get("digits", 1), 1) > 17:
        raise CQRegError(f"--digits must be at most 17, all that a number has; got {digits}.")
    if "stars" in style:
        style["stars"] = style["stars"] or True
    Style(stars=style.get("stars"), decimals=style.get("decimals"))
    return style


def _extension(path: str | None) -> str:
    return Path(path or "").suffix.lower()


def _resolved(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))


def _same_file(one: str, other: str) -> bool:
    one, other = _resolved(one), _resolved(other)
    both_exist = os.path.exists(one) and os.path.exists(other)
    return os.path.samefile(one, other) if both_exist else one == other


def _require_writable(flag: str, path: str) -> None:
    target = _resolved(path)
    folder, exists = os.path.dirname(target), os.path.lexists(target)
    if path.endswith(("/", os.sep)) or (exists and not os.path.isfile(target)):
        problem = "it is a folder or a device. Name a file"
    elif not os.path.isdir(folder):
        problem = f"there is no folder {folder!r}. Create it, or name another"
    elif not os.access(folder, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        problem = "it or its folder is read-only. Name another file"
    else:
        return
    raise DataError(f"Cannot write {flag} {path!r}: {problem}.")
