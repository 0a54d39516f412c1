"""Tables of tests: of linear restrictions each on its own, and of whole terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from cqreg._inference import hypotheses
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._report.layout import Style, estimates_table, warning_texts, with_letter
from cqreg._report.summary import Summary
from cqreg._report.table import Page
from cqreg._support.arrays import Array
from cqreg._support.habits import alias

FRAME_COLUMNS = ("coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp.")


def inference_frame(
    estimates: Estimates,
    alpha: float,
    columns: Sequence[str],
    index: pd.Index,
    method: str = "normal",
) -> pd.DataFrame:
    """The numbers of a summary's table, under six names."""
    parts = estimates.values, estimates.errors, estimates.statistics, estimates.pvalues
    table = zip(
        with_letter(columns, estimates), (*parts, *estimates.interval(alpha, method)), strict=True
    )
    return pd.DataFrame({name: values.ravel() for name, values in table}, index)


class Contrasts:
    """The outcome of `t_test`: numbers for one restriction, arrays for several.

    Attributes
    ----------
    effect, sd
        The restricted combination of coefficients, and its standard error.
    statistic, pvalue
        Its distance from the hypothesis in standard errors, and the two-sided p-value.
    """

    tvalue = alias("statistic")

    def __init__(self, contrasts: Estimates, targets: Array) -> None:
        names = hypotheses.equations(contrasts, targets)
        draws = None if contrasts.draws is None else contrasts.draws - targets
        self._contrasts = contrasts
        self._gaps = replace(contrasts, names=names, values=contrasts.values - targets, draws=draws)
        parts = contrasts.values, contrasts.errors, self._gaps.statistics, self._gaps.pvalues
        self.effect, self.sd, self.statistic, self.pvalue = (
            float(part[0, 0]) if len(names) == 1 else part[0] for part in parts
        )

    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Intervals for the restricted combinations."""
        low, high = self._contrasts.interval(alpha, method)
        return pd.DataFrame({"lower": low[0], "upper": high[0]}, list(self._contrasts.names))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of each restriction's left side less its right."""
        table = estimates_table(self._gaps, Style(alpha))
        notes = tuple(warning_texts(self._gaps).values())
        return Summary(Page("Tests of left side - right side = 0", (), (table,), notes))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The combinations with their errors, tests and intervals, in statsmodels' columns."""
        frame = inference_frame(self._contrasts, alpha, FRAME_COLUMNS, pd.Index(self._gaps.names))
        return frame.assign(
            **dict(zip(frame.columns[2:4], (self.statistic, self.pvalue), strict=True))
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class TermTests:
    """The outcome of `wald_test_terms`.

    Attributes
    ----------
    table : DataFrame
        One row a term: the Wald ``statistic``, its ``pvalue``, and ``df_constraint``.
    """

    _name = "chi2"

    def __init__(self, tests: Mapping[str, HypothesisTest]) -> None:
        rows = [(test.statistic, test.pvalue, test.df) for test in tests.values()]
        self.table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "df_constraint"])
        self._name = (
            "T2" if any(test.method.startswith("Hotelling") for test in tests.values()) else "chi2"
        )

    def summary_frame(self) -> pd.DataFrame:
        """The table under statsmodels' headings."""
        return self.table.set_axis([self._name, f"P>{self._name}", "df constraint"], axis="columns")

    def __repr__(self) -> str:
        return str(self.summary_frame().to_string())

    def _repr_html_(self) -> str:
        return str(self.summary_frame().to_html())
