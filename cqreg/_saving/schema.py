"""Each field of a saved file, in the current version.

To change what a released version holds, raise `VERSION`. A new field is `Added`; any other change
needs a migration in `documents.py`.
The sizes are `rows` of the sample, the `quantiles` of the estimates (one if none) and their
`names`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cqreg._design.columns import Column
from cqreg._design.links.recognition import Recognised
from cqreg._design.links.rules import TRANSFORMS, Curve, Fitted, Multiplier
from cqreg._design.sample import Sample
from cqreg._design.setup import Labels, Setup
from cqreg._fit import record
from cqreg._fit.record import FirstStageRecord, Record, RowResults
from cqreg._formula.specification import Specification
from cqreg._inference.estimates import Caveat, Estimates, Freedom
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._saving.kinds import (
    Added,
    ByName,
    Fields,
    Kind,
    Many,
    Numbers,
    Optional,
    Pair,
    Plain,
    Sized,
    Sizes,
    require,
    typed,
)
from cqreg.first_stage import _registry
from cqreg.first_stage._base import FirstStage

VERSION = 3


@dataclass(frozen=True)
class SavedModel:
    """`kind` is the public name of its class, which checks the `options` when it takes them."""

    kind: str
    setup: Setup
    options: Mapping[str, object]


@dataclass(frozen=True)
class Saved:
    """`kind` is the name of the class in `cqreg.results`. A model alone has none, and no record."""

    model: SavedModel
    kind: str | None = None
    record: Record | None = None


TEXT, FLAG, NUMBER = Plain((str,)), Plain((bool,)), Plain((float, int))
COUNT = Plain((int,), lambda count: count >= 0)
SHARE = Plain((float,), lambda share: 0 < share < 1)
SCALAR = Optional(Plain((str, float, int, bool)))
COLUMN = Sized((np.ndarray, pd.Categorical), "rows")


def one_of(*choices: str) -> Plain:
    return Plain((str,), lambda text: text in choices)


# The model.


class _Formula(Kind):
    """Text, or for a model built from arrays the names in each role."""

    def read(self, stored: object, sizes: Sizes) -> object:
        if isinstance(stored, dict):
            TEXT.read(stored.get("outcome"), sizes)
            ByName(Many(TEXT)).read({**stored, "outcome": []}, sizes)
            return stored
        return TEXT.read(stored, sizes)


class _Option(Kind):
    """An option goes by its keyword, and so do those of a first stage."""

    def write(self, value: object) -> object:
        return _registry.describe(value) if isinstance(value, FirstStage) else value

    def read(self, stored: object, sizes: Sizes) -> object:
        return _registry.rebuild(stored) if isinstance(stored, dict) else stored


class _LeftOut(Many):
    """A dict, as pairs of key and value."""

    def write(self, value: object) -> object:
        return super().write(list(typed(value, dict).items()))

    def read(self, stored: object, sizes: Sizes) -> object:
        return dict(typed(super().read(stored, sizes), tuple))


def _whole_sample(
    columns: dict[str, Column], index: pd.Index, context: dict[str, object], **dropped: int
) -> Sample:
    return Sample(columns, index, context, np.ones(len(index), bool), **dropped)  # type: ignore[arg-type]


def _check_curve(curve: Curve) -> None:
    require(len(curve.breaks) + 1 == len(curve.origins), "do not fit the pieces", "breaks")
    require(curve.coefficients.size, "are missing", "coefficients")


def _check_setup(setup: Setup) -> None:
    require(setup.first_release == (setup.known_links is None), "do not fit the release", "links")
    specification = setup.specification
    for name in (specification.weights, specification.left, specification.right):
        require(
            not isinstance(name, str) or name in setup.sample.columns, f"lack {name!r}", "columns"
        )


_LIMIT = Optional(Plain((str, float, int)))
_SPECIFICATION = Fields(
    Specification,
    formula=_Formula(),
    selection=Optional(_Formula()),
    weights=Optional(TEXT),
    left=_LIMIT,
    right=_LIMIT,
    first_stage_exog=Optional(TEXT),
    control=Optional(TEXT),
    selector=Optional(TEXT),
    derived=Optional(ByName(TEXT)),
    interacted=Many(TEXT),
    unsaid_limit=Optional(one_of("left", "right")),
    absorb=Optional(TEXT),
)
_SAMPLE = Fields(
    _whole_sample,
    index=Sized((pd.Index,), "rows"),
    columns=ByName(COLUMN),
    constants=("context", ByName(Kind())),
    n_missing=COUNT,
    n_singletons=COUNT,
    left_out=Added(_LeftOut(Pair(Many(TEXT), Numbers(None, codes="i"))), []),
)
_CURVE = Fields(
    Curve,
    _check_curve,
    transform=one_of(*TRANSFORMS),
    breaks=Numbers(None, codes="fi"),
    origins=Numbers("pieces", codes="fi"),
    scales=Numbers("pieces", codes="fi"),
    coefficients=Numbers("pieces", None),
    low=NUMBER,
    high=NUMBER,
).apart()
_RULE = Fields(
    Fitted,
    source=TEXT,
    curve=_CURVE,
    multiplier=Optional(Fields(Multiplier, column=TEXT, divides=FLAG, level=SCALAR)),
    offset=Optional(_CURVE),
    levels=Optional(Sized((pd.Categorical,))),
)
_LINKS = Fields(
    Recognised,
    rules=ByName(_RULE),
    dummy_sets=Many(Many(TEXT)),
    unseen=Many(TEXT),
    doubts=ByName(TEXT),
    columns=ByName(COLUMN),
    unfinished=Added(FLAG, False),
)
_SETUP = Fields(
    Setup,
    _check_setup,
    labels=Fields(Labels, outcome=TEXT, coefficients=Many(TEXT)),
    specification=_SPECIFICATION,
    sample=_SAMPLE,
    missing=one_of("drop", "raise"),
    imports=ByName(Optional(TEXT)),
    links=("known_links", Optional(_LINKS)),
    fit_reads_links=FLAG,
    dependent_in_first_stage=FLAG,
    first_release=FLAG,
    earlier_coding=Added(FLAG, True),
)

# The fit.


def _check_estimates(estimates: Estimates) -> None:
    count, analytic = len(estimates.values), estimates.analytic
    require(estimates.values.size, "are missing", "values")
    require(count == 1 or estimates.many, "have several lines", "values")
    require(estimates.quantiles or not estimates.many, "are missing", "quantiles")
    require(
        analytic is None or len(analytic) == estimates.values.size,
        "does not fit the values",
        "analytic",
    )
    require(estimates.draws is None or len(estimates.draws) > 1, "are too few", "draws")
    require(len(estimates.high_leverage) in (0, count), "do not fit the lines", "lone")


def _check_effects(absorbed: record.AbsorbedEffects) -> None:
    n_levels = sum(map(len, absorbed.levels.values()))
    require(n_levels == absorbed.effects.shape[1] > 0, "do not fit the effects", "levels")


def _check_record(record: Record) -> None:
    reported = range(record.n_reported)
    require(0 < len(reported) <= len(record.estimates.names), "is out of range", "n_reported")
    require(record.intercept in (None, *reported), "is out of range", "intercept")
    require(set(record.control_terms) <= set(reported), "are out of range", "control_terms")
    require({"Outcome", "Inference"} <= dict(record.facts).keys(), "are incomplete", "facts")
    require(record.nobs, "is zero", "nobs")
    require("status" in record.diagnostics, "are incomplete", "diagnostics")


def _check_freedom(freedom: Freedom) -> None:
    require(freedom.most >= 1, "is under one", "most")
    require((freedom.loadings is None) != bool(freedom.parts), "do not fit the parts", "loadings")
    for part in freedom.parts:
        fits = (
            part.size
            and freedom.loadings is not None
            and not len(freedom.loadings) % part.shape[-1]
        )
        require(fits, "do not fit the loadings", "parts")


class _Clusters(Kind):
    """A number for each row, or one in each of two ways."""

    def read(self, stored: object, sizes: Sizes) -> object:
        ways = (2,) if typed(stored, np.ndarray).ndim == 2 else ()
        return Numbers("rows", *ways, codes="i").read(stored, sizes)


_FREEDOM = Fields(
    Freedom,
    _check_freedom,
    most=NUMBER,
    parts=Many(Numbers(None, None, "coefficients", "coefficients")),
    loadings=Optional(Numbers(None, "quantiles", "names")),
)
ESTIMATES = Fields(
    Estimates,
    _check_estimates,
    names=Many(TEXT, "names"),
    values=Numbers("quantiles", "names"),
    quantiles=Optional(Many(SHARE, "quantiles")),
    many=FLAG,
    draws=Optional(Numbers(None, "quantiles", "names")),
    analytic=Optional(Numbers("values", "values")),
    seed=COUNT,
    caveats=Many(
        Fields(
            Caveat._of_kind,
            text=TEXT,
            category=TEXT,
            q=Optional(SHARE),
            kind=("_kind", Added(TEXT, "")),
        )
    ),
    lone=("high_leverage", Many(Numbers(None, "names"))),
    freedom=Added(Optional(_FREEDOM)),
)
TEST = Fields(
    HypothesisTest, null=TEXT, method=TEXT, statistic=NUMBER, pvalue=NUMBER, df=Optional(COUNT)
)
# What only some fits have, by its stored name. Each family adds its own with `store`.
EXTRAS: dict[str, Fields] = {}


def store(name: str, fields: Fields) -> None:
    """Declare how a kind of `Extra` is saved. Once released, its name and fields never change."""
    assert EXTRAS.setdefault(name, fields) is fields, f"{name!r} is taken"


store(
    "absorbed",
    Fields(
        record.AbsorbedEffects,
        _check_effects,
        levels=ByName(Sized((pd.Index,))),
        effects=Numbers("quantiles", "levels"),
        errors=Numbers("quantiles", "levels"),
        null_effects=Numbers("quantiles", "levels"),
    ),
)


class _Extras(Kind):
    """Those that a fit has, by their names in `EXTRAS`."""

    def write(self, value: object) -> object:
        names = {kind.build: name for name, kind in EXTRAS.items()}
        built = (e.built if isinstance(e, record.Deferred) else e for e in typed(value, tuple))
        return {names[type(each)]: EXTRAS[names[type(each)]].write(each) for each in built}

    def read(self, stored: object, sizes: Sizes) -> object:
        present = {name: kind for name, kind in EXTRAS.items() if name in typed(stored, dict)}
        return Fields(lambda **each: tuple(each.values()), **present).read(stored, sizes)


_FIRST_STAGE = Fields(
    FirstStageRecord,
    lambda first: require(first.strength.shape[1] in (3, 4), "has other columns", "strength"),
    endogenous=Many(TEXT, "endogenous"),
    regressors=Many(TEXT, "regressors"),
    params=Numbers("endogenous", "regressors"),
    errors=Numbers("endogenous", "regressors"),
    strength=Numbers("endogenous", None),
    method=Optional(TEXT),
    controls=ByName(Numbers("rows")),
)
RECORD = Fields(
    partial(Record, loaded=True),
    _check_record,
    title=TEXT,
    estimates=ESTIMATES,
    n_reported=COUNT,
    intercept=Optional(COUNT),
    control_terms=Many(COUNT),
    nulls=Many(Numbers(None, "names"), "quantiles"),
    estimable_only=FLAG,
    cov_type=TEXT,
    nobs=COUNT,
    outcome_mean=Added(NUMBER, np.nan),
    cluster_labels=Added(Many(Numbers(None, codes="u")), []),
    clusters=Optional(_Clusters()),
    facts=Many(Pair(TEXT, TEXT)),
    notes=Many(Pair(Optional(SHARE), TEXT)),
    diagnostics=ByName(Numbers("quantiles", codes="fiubU")),
    first_stage=Optional(_FIRST_STAGE),
    rows=Optional(Fields(RowResults, fitted=Numbers("quantiles", "rows"), outcome=Numbers("rows"))),
    extras=_Extras(),
)

CONTENT = Fields(
    Saved,
    model=Fields(SavedModel, kind=TEXT, setup=_SETUP, options=ByName(_Option())),
    kind=Optional(TEXT),
    record=Optional(RECORD),
)
