"""What the models that add control terms to their regressors share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from cqreg._effects.predictor import Predictor, shifts_of
from cqreg._fit import describe
from cqreg._fit.options import Options, option
from cqreg._fit.record import Record
from cqreg._models.shared.base import Model
from cqreg._support import checks
from cqreg._support.arrays import Array
from cqreg._support.threads import serial_blas
from cqreg.first_stage import _registry
from cqreg.first_stage._base import FirstStage
from cqreg.first_stage._controls import ControlledDesign


@dataclass(frozen=True, kw_only=True)
class ControlOptions(Options):
    first_stage: FirstStage = option(lambda _, value: _registry.resolve(value))
    trim: float = option(checks.tail_share, zero_allowed=True, default=0.0)

    @property
    def fit_reads_links(self) -> bool:
        return self.trim > 0


OptionsT = TypeVar("OptionsT", bound=ControlOptions, covariant=True)


class ControlFunctionModel(Model[OptionsT]):
    def _check(self) -> None:
        describe.require_continuous(self._design)

    @cached_property
    def _controlled(self) -> ControlledDesign:
        design, options = self._design, self._options
        with serial_blas():
            return ControlledDesign.estimate(design, options.first_stage, options.trim)

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return self._controlled.names

    @property
    def _regressors(self) -> Array:
        return self._controlled.stage.regressors

    def _predictor(self, record: Record) -> Predictor:
        design, controlled = self._setup.linked_design, self._controlled
        plain = Predictor.of(design, design.regressors.names)
        shifts = shifts_of(record, controlled.design.absorbed, controlled.stage.regressors)
        plain = replace(plain, level_shifts=shifts)
        if (controls := controlled.stage.controls) is None or record.first_stage is None:
            return plain
        return replace(
            plain, controlled=controlled, fits=controls.fits, vhat=record.first_stage.vhat
        )
