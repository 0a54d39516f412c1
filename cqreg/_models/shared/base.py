"""What every model shares: a setup and options, the way from them to results, and saving."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from cqreg._catalogue import pickled
from cqreg._design.arrays import ArrayTable
from cqreg._design.clusters import cluster_hashes
from cqreg._design.design import Design
from cqreg._design.sample import level_hashes
from cqreg._design.setup import Labels, Setup
from cqreg._effects.predictor import Predictor
from cqreg._effects.responses import Response
from cqreg._fit.options import FIT_KEYWORDS, MODEL_KEYWORDS, Inference, Options
from cqreg._fit.pipeline import make_record, require_room
from cqreg._fit.record import Record
from cqreg._fit.solution import Solution
from cqreg._models.shared import docstrings
from cqreg._models.shared.inputs import read_inputs
from cqreg._results.base import Results
from cqreg._saving import documents
from cqreg._saving.kinds import require
from cqreg._saving.schema import Saved, SavedModel
from cqreg._support.arrays import Array, Positions
from cqreg._support.defaults import DefaultInt
from cqreg._support.habits import Advising, by_name, translating
from cqreg._support.threads import serial_blas
from cqreg._support.traits import Declared, exported

OptionsT = TypeVar("OptionsT", bound=Options, covariant=True)
ResultsT = TypeVar("ResultsT", bound=Results)
Self = TypeVar("Self", bound="AnyModel")

AT_ZERO = DefaultInt(0)


class Model(Declared, Advising, ABC, Generic[OptionsT]):
    """A model on its sample. The constructor takes arrays, and `from_formula` a formula.

    Parameters
    ----------
    endog : array or Series
        The outcome.
    exog : array or data frame
        The exogenous regressors. As in statsmodels, no intercept is added.
    endogenous, instruments : array or data frame, optional
        The endogenous regressors, and the instruments.
    **options
        The keyword arguments of `from_formula`.
    """

    _options_class: type[OptionsT]
    _results: ClassVar[type[Results]]
    # Further classes of results, which methods other than `fit` return.
    _other_results: ClassVar[tuple[type, ...]] = ()
    # Descriptions of the arguments that a class's subclasses share, as in a docstring.
    _arguments: ClassVar[str] = docstrings.ARGUMENTS

    _advice = by_name(
        {
            "params summary predict nobs df_model df_resid k_constant": "Its results have: call "
            "fit() first.",
            "fit_distribution decompose": "They need a model of every conditional quantile, such "
            "as cqiv or quantreg.",
            "data dependent instruments wendog wexog": "The outcome is in endog, and the "
            "regressors in exog. Their names are in endog_names and exog_names.",
        }
    )

    from_formula: ClassVar[Callable[..., AnyModel]]
    fit: ClassVar[Callable[..., Results]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("cqreg."):
            return
        if build := vars(cls).get("from_formula"):
            docstrings.complete(build.__func__, cls)
            cls.from_formula = classmethod(translating(MODEL_KEYWORDS)(build.__func__))  # type: ignore[assignment]
        if fit := vars(cls).get("fit"):
            docstrings.complete(fit, cls)
            cls.fit = translating(FIT_KEYWORDS)(fit)

    def __init__(
        self, endog: Any, exog: Any, endogenous: Any = None, instruments: Any = None, **options: Any
    ) -> None:
        if not isinstance(endog, Setup):
            # Arrays take the same path as a formula, which ends in a setup and its options.
            table = ArrayTable(endog, exog, endogenous, instruments)
            roles = table.equation(endog, exog, endogenous, instruments)
            same = type(self).from_formula(roles, table.frame, **options)
            endog, exog = same._setup, same._options
        self._setup: Setup = endog
        self._options: OptionsT = exog

    @classmethod
    def _on(cls: type[Self], setup: Setup, options: Options) -> Self:
        return cls(setup, options)

    @classmethod
    def _create(
        cls: type[Self], data: Any, subset: Any, missing: str, options: Options, **described: Any
    ) -> Self:
        """`described` has the fields of the specification, with arrays for any of its columns."""
        setup = read_inputs(data, subset, missing, options, described, cls._traits)
        model = cls._on(setup, options)
        model._check()
        return model

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._setup.outcome_name

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        labels = self._setup.labels
        return list(labels.coefficients if labels else self._names)

    @property
    def endog(self) -> Array:
        """The outcome, in the rows of its equation."""
        return self._design.outcome.copy()

    @property
    def exog(self) -> Array:
        """The regressors in those rows, with a column for each of `exog_names`."""
        return self._regressors.T.copy()

    @property
    def formula(self) -> str | None:
        """The formula; None for a model built from arrays."""
        formula = self._setup.specification.formula
        return formula if isinstance(formula, str) else None

    def __repr__(self) -> str:
        described = self.formula or self.endog_names
        return f"<{type(self).__name__}: {described}, {len(self._setup.sample):,} rows>"

    # What a model may define.

    @property
    @abstractmethod
    def _responses(self) -> Mapping[str, Response]:
        """What can be predicted, by the value of `which`."""

    def _check(self) -> None:
        """Raise for whatever is wrong before any estimation."""
        self._design  # noqa: B018

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return self._design.regressors.names

    @property
    def _regressors(self) -> Array:
        block = self._design.regressors
        return block.matrix[[block.names.index(name) for name in self._names]]

    def _predictor(self, record: Record) -> Predictor:
        return Predictor.of(self._setup.linked_design, self._names)

    # What it gets in return.

    @property
    def _design(self) -> Design:
        return self._setup.design

    def _fit(
        self: Self,
        results: type[ResultsT],
        inference: Inference,
        solve: Callable[[Self, Positions | None], Solution],
        n_quantiles: int = 1,
    ) -> ResultsT:
        """`solve` gets the model on the rows whose cluster is known, and those clusters."""
        model, inference, clusters, labels = self._clustered(inference)
        require_room(model._design, inference, n_quantiles)
        with serial_blas():
            solution = replace(solve(model, clusters), slopes_only=not self._traits.predicts)
            record = make_record(model._design, solution, inference, clusters)
        return results(replace(record, cluster_labels=labels), model)

    def _clustered(
        self: Self, inference: Inference
    ) -> tuple[Self, Inference, Positions | None, tuple[Array, ...]]:
        """The model on the rows whose cluster is known, those clusters, and their hashes."""
        setup = self._setup.for_new_fit()
        clusters: Positions | None
        if (absorbed := setup.design.absorbed) and inference.cluster is None:
            clusters, levels = absorbed.factors.codes[0], absorbed.levels[0].to_frame()
            labels: tuple[Array, ...] = (
                level_hashes(column for _, column in levels.items()).view("u8"),
            )
            inference = replace(inference, cluster=absorbed.names[0])
        else:
            whole, (setup, clusters) = setup, setup.with_clusters(inference.cluster)
            kept, labels = setup.sample.rows[whole.sample.rows], ()
            if clusters is not None:
                labels = cluster_hashes(
                    inference.cluster, whole.sample, whole.source, kept, clusters
                )
        model = self
        if setup is not self._setup:
            model = self._on(setup, self._options)
            model._check()
        return model, inference, clusters, labels

    def _refitted(self, setup: Setup, arguments: Mapping[str, object]) -> Results:
        return self._on(setup, self._options).fit(**arguments)

    def _saved(self) -> SavedModel:
        setup = self._setup.detached(Labels(self.endog_names, tuple(self.exog_names)))
        return SavedModel(documents.public_name(type(self)), setup, vars(self._options))

    @classmethod
    def _reopened(cls: type[Self], saved: SavedModel) -> Self:
        return cls._on(saved.setup, cls._options_class(**saved.options))

    def _reopened_results(self, saved: Saved, subclass: type[Results] | None) -> Results:
        kind: type[Results] = subclass or vars(sys.modules["cqreg.results"])[str(saved.kind)]
        own = issubclass(kind, (self._results, *self._other_results))
        require(own, f"{saved.kind!r} are not this model's results")
        require(saved.record, "is missing", "record")
        assert saved.record is not None
        kind._check(saved.record)
        return kind(saved.record, self)

    def __reduce__(self) -> tuple[object, ...]:
        return pickled(Saved(self._saved()), type(self))


AnyModel: TypeAlias = Model[Options]


def models() -> dict[str, type[AnyModel]]:
    """The models that `cqreg` exports, by the names of their functions."""
    return {name: kind for name, kind in exported().items() if issubclass(kind, Model)}
