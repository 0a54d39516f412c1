"""Compatibility only: the private names and states that the first release's pickles hold.

They hold the content of format version 1, so its migration reads them too.
"""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType, SimpleNamespace

import pandas as pd

from cqreg import results
from cqreg._fit.record import FirstStageRecord, Record
from cqreg._models.normal.heckman import Heckman
from cqreg._models.normal.tobit import Tobit
from cqreg._models.pairwise.ahn_powell import AhnPowell
from cqreg._models.pairwise.blundell_powell import BlundellPowell
from cqreg._models.pairwise.chen_khan import ChenKhan
from cqreg._models.quantile.cqiv import CQIV
from cqreg._models.quantile.quantreg import QuantReg
from cqreg._models.quantile.scfcq import SCFCQ
from cqreg._models.shared.base import AnyModel, Model
from cqreg._saving import documents, schema, version1
from cqreg._saving.kinds import typed

_Stored = version1.Stored


class _Frames(SimpleNamespace):
    """It had a function for each table."""

    def built(self) -> dict[str, pd.DataFrame]:
        return {name: build() for name, build in self._builders.items()}


def _frames(frames: _Frames | _Stored) -> _Stored:
    return frames.built() if isinstance(frames, _Frames) else frames


def _diagnostics(by_quantile: list[_Stored], failed: list[int], _levels: object) -> pd.DataFrame:
    return pd.DataFrame(by_quantile).assign(failed_reps=failed)


def _results(kind: type[results.Results], model: AnyModel, old: SimpleNamespace) -> results.Results:
    estimates = {name: getattr(old.estimates, name) for name in _ESTIMATES}
    stored = version1.record({**vars(old), "estimates": estimates, "frames": _frames(old.frames)})
    # As in a file, NumPy's scalars become Python's.
    record = schema.RECORD.read(documents.plain(stored), {})
    return kind(typed(record, Record), model)


def _set_model(model: AnyModel, state: _Stored) -> None:
    stored = documents.plain({"model": version1.model(state), "kind": None, "record": None})
    same = model._reopened(documents.checked(stored, 2).model)
    Model.__init__(model, same._setup, same._options)


def _set_first_stage(first: results.FirstStageResults, state: _Stored) -> None:
    if "_frames" not in state:
        vars(first).update(state)
        return
    frames = _frames(state["_frames"])
    record = FirstStageRecord(**version1.first_stage(frames, state["_facts"]))
    type(first).__init__(first, record, frames["control"].index, state["_errors"] == "clustered")


def _constructors(*names: str) -> dict[str, Callable[..., results.Results]]:
    return {name: partial(_results, getattr(results, name)) for name in names}


_ESTIMATES = "names", "values", "quantiles", "many", "draws", "analytic", "seed"
_MODELS: dict[str, type] = {
    "ahn_powell": AhnPowell, "blundell_powell": BlundellPowell, "chen_khan": ChenKhan, "cqiv": CQIV,
    "heckman": Heckman, "quantreg": QuantReg, "scfcq": SCFCQ, "tobit": Tobit,
}  # fmt: skip
_MODULES: dict[str, Mapping[str, object]] = {
    **{f"_models.{name}": {kind.__name__: kind} for name, kind in _MODELS.items()},
    "_models.fitting": {"_diagnostics": _diagnostics},
    "_results.likelihood": _constructors("LikelihoodResults", "HeckmanResults"),
    "_results.pairwise": _constructors("BlundellPowellResults", "SelectionResults"),
    "_results.prediction": {"Prediction": results.Prediction},
    "_results.quantile": _constructors("QuantileResults"),
    "_results.record": {"Record": SimpleNamespace, "LazyFrames": _Frames},
    "_stata.results": _constructors("StataResults"),
}


def install() -> None:
    for name, members in _MODULES.items():
        module = sys.modules[f"cqreg.{name}"] = ModuleType(f"cqreg.{name}")
        vars(module).update(members)
    Model.__setstate__ = _set_model  # type: ignore[attr-defined]
    results.FirstStageResults.__setstate__ = _set_first_stage  # type: ignore[attr-defined]
