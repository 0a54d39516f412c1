"""Where the benchmarks leave their tables and figures, which the manual quotes."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULTS = Path(__file__).parent / "results"

# A study yields its exhibits, each with the name of its file.
Exhibits: TypeAlias = Iterator[tuple[str, "pd.DataFrame | Figure"]]


def publish(exhibits: Exhibits, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, exhibit in exhibits:
        if isinstance(exhibit, pd.DataFrame):
            exhibit.to_csv(folder / f"{name}.csv", index=False)
            print(f"\n{name}\n{exhibit.to_string(index=False)}\n", flush=True)
        else:
            exhibit.savefig(folder / f"{name}.png", dpi=110)
