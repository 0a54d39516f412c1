"""One column of maketables' ``ETable``, in that package's plug-in format.

The results cannot carry these attributes themselves. maketables reads whatever has ``params``,
``bse`` and ``pvalues`` as statsmodels' results, and would lose the quantile and absorbed factors.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from cqreg._inference.estimates import Estimates
from cqreg._report.statistics import ABSORBED, OUTCOME, named_by
from cqreg._report.table import Cell

_USUAL = ("Quantile", "N", "pseudo_r2", "Warnings")


@dataclass(frozen=True, repr=False)
class ETableColumn:
    _estimates: Estimates
    _statistics: Mapping[str, Cell]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        estimates = self._estimates
        columns = {
            "b": estimates.values,
            "se": estimates.errors,
            "t": estimates.statistics,
            "p": estimates.pvalues,
        }
        for level, alpha in ((95, 0.05), (90, 0.10)):
            columns[f"ci{level}l"], columns[f"ci{level}u"] = estimates.interval(alpha, "normal")
        index = pd.Index(estimates.names, name="Coefficient")
        return pd.DataFrame({name: values[0] for name, values in columns.items()}, index)

    @property
    def __maketables_depvar__(self) -> str:
        return self._statistics.get(OUTCOME, Cell()).text

    @property
    def __maketables_fixef_string__(self) -> str | None:
        factors = (n.removeprefix(ABSORBED) for n in self._statistics if n.startswith(ABSORBED))
        return "+".join(":".join(sorted(factor.split(":"))) for factor in factors) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in _USUAL if self.__maketables_stat__(key) is not None]

    def __maketables_stat__(self, key: str) -> float | str | None:
        """By maketables' key, or by the name that `compare` gives the row."""
        if key == "Quantile":
            return f"{self._estimates.quantiles[0]:.10g}" if self._estimates.quantiles else None
        if key == "Warnings":
            return len(self._estimates.caveats) or None
        cells = [self._statistics[name] for name in named_by(key, self._statistics)]
        if len(cells) != 1:
            return None
        return cells[0].numbers[0] if cells[0].numbers else cells[0].text
