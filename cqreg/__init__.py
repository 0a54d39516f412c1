"""Quantile regression for censored outcomes and endogenous regressors."""

from cqreg import _early_interrupt, _first_pickles, datasets, first_stage, results  # noqa: F401
from cqreg._catalogue import load
from cqreg._comparison import compare, difference, plot_compare
from cqreg._errors import (
    ConvergenceWarning,
    CQRegError,
    CQRegWarning,
    DataError,
    FormulaError,
    NotIdentifiedError,
    NotIdentifiedWarning,
    SpecificationWarning,
    WeakInstrumentWarning,
)
from cqreg._models.copula.model import QRegSel
from cqreg._models.ivqr.model import IVQR
from cqreg._models.moments.model import MMQReg
from cqreg._models.normal.heckman import Heckman
from cqreg._models.normal.tobit import Tobit
from cqreg._models.pairwise.ahn_powell import AhnPowell
from cqreg._models.pairwise.blundell_powell import BlundellPowell
from cqreg._models.pairwise.chen_khan import ChenKhan
from cqreg._models.quantile.cqiv import CQIV
from cqreg._models.quantile.quantreg import QuantReg
from cqreg._models.quantile.scfcq import SCFCQ
from cqreg._models.rif.model import RIFReg
from cqreg._precompile import precompile
from cqreg._reading import read_data
from cqreg._report.table import latex
from cqreg._stata import stata, stata_values
from cqreg._version import __version__

_first_pickles.install()

cqiv = CQIV.from_formula
quantreg = QuantReg.from_formula
ivqr = IVQR.from_formula
scfcq = SCFCQ.from_formula
blundell_powell = BlundellPowell.from_formula
chen_khan = ChenKhan.from_formula
ahn_powell = AhnPowell.from_formula
heckman = Heckman.from_formula
qregsel = QRegSel.from_formula
tobit = Tobit.from_formula
mmqreg = MMQReg.from_formula
rifreg = RIFReg.from_formula

__all__ = [
    "CQIV",
    "IVQR",
    "SCFCQ",
    "AhnPowell",
    "BlundellPowell",
    "CQRegError",
    "CQRegWarning",
    "ChenKhan",
    "ConvergenceWarning",
    "DataError",
    "FormulaError",
    "Heckman",
    "MMQReg",
    "NotIdentifiedError",
    "NotIdentifiedWarning",
    "QRegSel",
    "QuantReg",
    "RIFReg",
    "SpecificationWarning",
    "Tobit",
    "WeakInstrumentWarning",
    "__version__",
    "ahn_powell",
    "blundell_powell",
    "chen_khan",
    "compare",
    "cqiv",
    "datasets",
    "difference",
    "first_stage",
    "heckman",
    "ivqr",
    "latex",
    "load",
    "mmqreg",
    "plot_compare",
    "precompile",
    "qregsel",
    "quantreg",
    "read_data",
    "results",
    "rifreg",
    "scfcq",
    "stata",
    "stata_values",
    "tobit",
]
