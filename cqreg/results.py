"""The classes of results, for annotations and ``isinstance``. Only cqreg constructs them."""

from cqreg._comparison.difference import Difference
from cqreg._distributions.results import Decomposition, Distribution, DistributionStatistics
from cqreg._effects.prediction import Prediction
from cqreg._inference.estimates import Caveat
from cqreg._inference.hypotheses import FTest, HypothesisTest
from cqreg._models.copula.results import QRegSelResults
from cqreg._models.ivqr.results import IVQRResults
from cqreg._models.moments.results import MMQRegResults
from cqreg._models.normal.results import HeckmanResults, LikelihoodResults
from cqreg._models.pairwise.results import BlundellPowellResults, SelectionResults
from cqreg._models.quantile.results import QuantileResults
from cqreg._models.rif.results import RIFDecomposition, RIFRegResults
from cqreg._report.summary import Summary, SummaryWithFrames
from cqreg._results.base import Results
from cqreg._results.coefficients import EstimateTable
from cqreg._results.contrasts import Contrasts, TermTests
from cqreg._results.first_stage import FirstStageResults
from cqreg._results.margins import MarginalEffects
from cqreg._stata.stored import (
    StataCommandResults,
    StataHeckmanResults,
    StataIqregResults,
    StataIVQRResults,
    StataMMQRegResults,
    StataQregResults,
    StataQRegSelResults,
    StataResults,
    StataTobitResults,
)

__all__ = [
    "BlundellPowellResults",
    "Caveat",
    "Contrasts",
    "Decomposition",
    "Difference",
    "Distribution",
    "DistributionStatistics",
    "EstimateTable",
    "FTest",
    "FirstStageResults",
    "HeckmanResults",
    "HypothesisTest",
    "IVQRResults",
    "LikelihoodResults",
    "MMQRegResults",
    "MarginalEffects",
    "Prediction",
    "QRegSelResults",
    "QuantileResults",
    "RIFDecomposition",
    "RIFRegResults",
    "Results",
    "SelectionResults",
    "StataCommandResults",
    "StataHeckmanResults",
    "StataIVQRResults",
    "StataIqregResults",
    "StataMMQRegResults",
    "StataQRegSelResults",
    "StataQregResults",
    "StataResults",
    "StataTobitResults",
    "Summary",
    "SummaryWithFrames",
    "TermTests",
]
