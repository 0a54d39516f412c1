"""What a model's estimator hands to the code that all models share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from cqreg._errors import CQRegWarning
from cqreg._fit.options import Quantiles
from cqreg._fit.record import Deferred, Extra, FirstStageRecord
from cqreg._support.arrays import Array, Mask, Positions
from cqreg.first_stage._controls import Controls
from cqreg.first_stage._share import InstrumentShare


@dataclass(frozen=True)
class Note:
    """A remark in the summary; with `q`, on one quantile.

    With a `category` it is a warning too, and follows the results into tables, plots and files.
    """

    text: str
    category: type[CQRegWarning] | None = None
    q: float | None = None


def at_quantile(q: float | None) -> str:
    return "" if q is None else f" at q = {q:g}"


@dataclass(frozen=True)
class Solution:
    """`values` is (Q, k), NaN at a quantile that is not identified. Each has its `diagnostics`.

    The last `n_ancillary` names are not reported as coefficients. `replicator` returns the
    function from row weights to values, and `covariance` takes the clusters: both cover the
    identified quantiles only. `nulls`, `intercept`, `control_terms` and `extras` are as in
    `Record`. A model with control variables gives their `controls`, and `vhat` if its own estimate
    replaces theirs, and its `instrument_share` if it has measured that for its control terms. One
    whose least-squares first stage is not that of the design gives its `first_stage`. `fitted_rows`
    are (n,) masks of the rows fitted at each quantile, and `regressors` their (k, n) matrix, by
    default all of the design's. `advice` replaces the usual one at quantiles that are not
    identified.
    """

    title: str
    names: tuple[str, ...]
    values: Array
    diagnostics: Sequence[Mapping[str, str | float]]
    replicator: Callable[[], Callable[[Array], Array]]
    covariance: Callable[[Positions | None], Array]
    quantiles: Quantiles | None = None
    n_ancillary: int = 0
    nulls: Sequence[Array] | None = None
    controls: Controls | None = None
    vhat: Array | None = None
    instrument_share: InstrumentShare | None = None
    first_stage: FirstStageRecord | None = None
    intercept: int | None = None
    control_terms: Sequence[int] = ()
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[Note] = ()
    extras: Sequence[Extra | Deferred] = ()
    fitted_rows: Sequence[Mask | None] | None = None
    regressors: Array | None = None
    slopes_only: bool = False
    advice: Mapping[float | None, str] = field(default_factory=dict)
