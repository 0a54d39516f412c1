"""Open what was saved or pickled, by the public names of its model and results."""

from __future__ import annotations

import os
from typing import Any

from cqreg._saving import archive, documents
from cqreg._saving.kinds import require
from cqreg._saving.schema import Saved
from cqreg._support.traits import exported


def load(path: str | os.PathLike[str]) -> Any:
    """Open results that their ``save`` method wrote.

    Loading a file and reading its tables evaluates no formula. Predictions and marginal effects
    do, and a formula is code: ask for them only from files that you trust.

    Raises
    ------
    DataError
        If the file is damaged, is not cqreg's, or comes from a newer version.
    """
    return archive.read(path, _opened)


def pickled(saved: Saved, *classes: type) -> tuple[object, ...]:
    """What `__reduce__` returns. Of the `classes`, it names only a user's own subclasses."""
    own = [None if kind.__module__.startswith("cqreg.") else kind for kind in classes]
    return unpickle, (*documents.with_leaves(saved), *own)


def unpickle(
    document: str, leaves: list[object], model: type | None, results: type | None = None
) -> object:
    """Pickles name this function, so it must keep its place and its arguments."""
    saved = documents.read(document, leaves.__getitem__, "The pickle")
    return _opened(saved, model, results) if saved.record else _model(saved, model)


def _model(saved: Saved, subclass: type | None) -> Any:
    kinds = {kind.__name__: kind for kind in exported().values()}
    require(saved.model.kind in kinds, f"{saved.model.kind!r} is no model")
    kind: Any = subclass or kinds[saved.model.kind]
    return kind._reopened(saved.model)


def _opened(saved: Saved, model: type | None = None, results: type | None = None) -> object:
    return _model(saved, model)._reopened_results(saved, results)
