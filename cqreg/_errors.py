"""The errors and warnings that cqreg raises."""

from __future__ import annotations

import os
import sys
import warnings

OK = "ok"
NO_ROWS = "not identified: no row is selected"
FEW_ROWS = "not identified: too few rows are selected"


class CQRegError(ValueError):
    """Base of every error that cqreg raises for input it cannot use."""


class FormulaError(CQRegError):
    """A formula or Stata command cannot be read, or does not describe a model."""


class DataError(CQRegError):
    """The data or a file cannot be used as it stands."""


class NotIdentifiedError(CQRegError):
    """The data do not determine the coefficients that were asked for."""


class CQRegWarning(UserWarning):
    """Base of every warning that cqreg gives."""


class NotIdentifiedWarning(CQRegWarning):
    """The data do not determine some quantiles or coefficients."""


class WeakInstrumentWarning(CQRegWarning):
    """The first-stage F statistic is under 10, or excluded variables hardly identify the model."""


class ConvergenceWarning(CQRegWarning):
    """An optimiser stopped short, or more than 5% of the bootstrap replications failed."""


class SpecificationWarning(CQRegWarning):
    """The model seems not to suit the data."""


_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


def warn(warning: CQRegWarning) -> None:
    """Give a warning that points at the caller's line, however deep in cqreg it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


class Unidentified(Exception):
    """A step has no sound fit. The argument is the status to report."""
