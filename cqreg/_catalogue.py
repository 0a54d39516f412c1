"""Find models and results by their public names, and so open what was saved."""

from __future__ import annotations

import os
from importlib import import_module
from typing import Any

from cqreg._models.shared.base import AnyModel, Model
from cqreg._results.base import Results
from cqreg._saving import archive, documents
from cqreg._saving.kinds import require
from cqreg._saving.schema import Saved


def models() -> dict[str, type[AnyModel]]:
    """Each model's class by the name of its function, in the order that `cqreg` defines them."""
    exports = vars(import_module("cqreg")).items()
    owners = {name: getattr(value, "__self__", None) for name, value in exports}
    return {n: k for n, k in owners.items() if isinstance(k, type) and issubclass(k, Model)}


def load(path: str | os.PathLike[str]) -> Any:
    """Open results that their ``save`` method wrote.

    Loading a file and reading its tables evaluates no formula. Predictions and marginal effects
    do, and a formula is code: ask for them only from files that you trust.

    Raises
    ------
    DataError
        If the file is damaged, is not cqreg's, or comes from a newer version.
    """
    return archive.read(path, _results)


def unpickle(
    document: str,
    leaves: list[object],
    model: type[AnyModel] | None,
    results: type[Results] | None = None,
) -> AnyModel | Results:
    """Pickles name this function, so it must keep its place and its arguments."""
    saved = documents.read(document, leaves.__getitem__, "The pickle")
    return _results(saved, model, results) if saved.record else _model(saved, model)


def _model(saved: Saved, subclass: type[AnyModel] | None) -> AnyModel:
    kinds = {kind.__name__: kind for kind in models().values()}
    require(saved.model.kind in kinds, f"{saved.model.kind!r} is no model")
    return (subclass or kinds[saved.model.kind])._reopened(saved.model)


def _results(
    saved: Saved, model_class: type[AnyModel] | None = None, subclass: type[Results] | None = None
) -> Results:
    model = _model(saved, model_class)
    kind: type[Results] = subclass or vars(import_module("cqreg.results"))[str(saved.kind)]
    require(issubclass(kind, model._results), f"{saved.kind!r} are not this model's results")
    require(saved.record, "is missing", "record")
    assert saved.record is not None
    kind._check(saved.record)
    return kind(saved.record, model._backing())
