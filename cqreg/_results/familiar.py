"""The members that every fit has because statsmodels' or linearmodels' results do."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cqreg._errors import CQRegError
from cqreg._fit.record import AbsorbedEffects, Record
from cqreg._inference import hypotheses
from cqreg._inference.hypotheses import FTest, HypothesisTest
from cqreg._inference.sandwich import cluster_counts
from cqreg._report.statistics import PSEUDO_R2, named_by
from cqreg._report.table import Cell, fixed
from cqreg._report.terms import by_term, matching
from cqreg._results import advice
from cqreg._results.coefficients import Coefficients
from cqreg._results.contrasts import TermTests
from cqreg._support.habits import alias, translating, where_available
from cqreg._support.traits import exported, in_words


class Familiar(Coefficients):
    _advice = advice.RESULTS
    _record: Record

    debiased = False
    cov_estimator = alias("cov_type")
    resids = idiosyncratic = alias("resid")

    @property
    @abstractmethod
    def fittedvalues(self) -> pd.Series | pd.DataFrame: ...

    @abstractmethod
    def overid_test(self) -> HypothesisTest: ...

    @property
    @where_available
    def fitted_values(self) -> pd.DataFrame:
        values = self.fittedvalues
        return values.to_frame("fitted_values") if isinstance(values, pd.Series) else values

    @property
    def k_constant(self) -> int:
        return len(self._estimates.names) - len(self._slopes)

    @property
    def has_constant(self) -> bool:
        return bool(self.k_constant)

    @property
    def df_model(self) -> int:
        """The number of coefficients besides the intercept."""
        return len(self._slopes)

    @property
    def df_resid(self) -> int:
        """The rows less the coefficients, and less any absorbed effects."""
        absorbed = self._record.find(AbsorbedEffects)
        effects = 1 + sum(len(each) - 1 for each in absorbed.levels.values()) if absorbed else 0
        return self._record.nobs - len(self._estimates.names) - effects

    @property
    @where_available
    def prsquared(self) -> float | pd.Series:
        """The pseudo R-squared: one less the fit's loss over that of a constant alone.

        In quantile models it is Koenker and Machado's, one for each quantile, and
        the loss is Powell's objective where there is a limit. In likelihood models it is
        McFadden's, ``1 - llf / llnull``.
        """
        return self._pseudo_r_squared()

    @translating(advice.TEST_KEYWORDS)
    def f_test(self, hypothesis: Any) -> FTest:
        """`wald_test` over its number of restrictions, referred to the F distribution.

        The denominator's degrees of freedom are `df_resid`, or one less than the clusters. Where
        the fit uses t, it is Hotelling's test in the form of an F.
        """
        return self._as_f(self._wald(hypothesis, "f_test"))

    @translating(advice.TEST_KEYWORDS)
    def wald_test_terms(self) -> TermTests:
        """A Wald test of each term, at one quantile. All a factor's levels make one term."""
        names = self._estimates.names
        picks = np.eye(len(names))
        tests = {
            term: self._wald(picks[positions], "wald_test_terms")
            for term, positions in by_term(names).items()
        }
        return TermTests(tests)

    @property
    @where_available
    def f_statistic(self) -> HypothesisTest:
        """Wald test that all slopes but the control terms' are zero, at one quantile.

        ``fvalue`` and ``f_pvalue`` are the same test in the form of `f_test`.
        """
        slopes = [k for k in self._slopes if k not in self._record.control_terms]
        if not slopes:
            raise CQRegError("The model has no slopes to test. For the intercept, use t_test.")
        self._require_one_quantile("f_statistic")
        return hypotheses.joint_zero(self._estimates.take(slopes), "all slopes are zero")

    @property
    def fvalue(self) -> float:
        return self._as_f(self.f_statistic).statistic

    @property
    def f_pvalue(self) -> float:
        return self._as_f(self.f_statistic).pvalue

    @property
    @where_available
    def sargan(self) -> HypothesisTest:
        """`overid_test`, under linearmodels' name for the test of that null. So is ``j_stat``."""
        return self.overid_test()

    j_stat = alias("sargan")

    def _advice_on(self, name: str) -> str:
        """A member of another family's results is described by its own docstring."""
        if advice := super()._advice_on(name):
            return advice
        owners = {n: k._results for n, k in exported().items() if hasattr(k._results, name)}
        if not owners:
            return ""
        gist = (inspect.getdoc(getattr(next(iter(owners.values())), name)) or "").partition("\n")[0]
        return f"It belongs to the results of {in_words(owners)}. {gist}"

    def _pseudo_r_squared(self) -> float | pd.Series:
        raise CQRegError(
            "This estimator minimises no loss that a constant could be measured by, so it has no "
            "prsquared. Use f_statistic for a test."
        )

    def _statistics_with(self, wanted: Sequence[str]) -> Sequence[Mapping[str, Cell]]:
        rows = self._statistics
        asked = matching(wanted, [PSEUDO_R2]) or any(named_by(key, [PSEUDO_R2]) for key in wanted)
        return self._with_pseudo_r_squared(rows) if asked and PSEUDO_R2 not in rows[0] else rows

    def _with_pseudo_r_squared(
        self, statistics: Sequence[Mapping[str, Cell]]
    ) -> Sequence[Mapping[str, Cell]]:
        if (shares := getattr(self, "prsquared", None)) is None:
            return statistics
        pairs = zip(statistics, np.ravel(shares), strict=True)
        return [{**rows, PSEUDO_R2: fixed(share, 3)} for rows, share in pairs]

    def _as_f(self, test: HypothesisTest) -> FTest:
        clusters = self._record.clusters
        return FTest.of(
            test, self.df_resid if clusters is None else min(cluster_counts(clusters)) - 1
        )
