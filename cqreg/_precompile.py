"""Compile everything ahead of its use, by running a small job of each kind."""

import warnings

import numpy as np

from cqreg._models.pairwise.ahn_powell import AhnPowell
from cqreg._models.pairwise.blundell_powell import BlundellPowell
from cqreg._models.pairwise.chen_khan import ChenKhan
from cqreg._models.quantile.cqiv import CQIV
from cqreg._models.quantile.quantreg import QuantReg
from cqreg._models.quantile.scfcq import SCFCQ
from cqreg._solvers.jit import repeated
from cqreg.datasets import simulate


def precompile() -> None:
    """Compile all of cqreg's numerical code now, so that no later fit waits for it.

    This takes about a minute, and is meant for building an image or setting up a classroom server.
    Without it, each part is compiled when it is first needed.

    Notes
    -----
    The code is kept in the folder named by ``NUMBA_CACHE_DIR``, or else beside the package, where
    all who can read the package find it. If that cannot be written to, it goes to your own cache
    folder. It serves the kind of processor on which it was compiled.
    """
    large, selected = simulate("tobit", 100_000, seed=0), simulate("chen-khan", 500, seed=0)
    large = large.assign(group=large.index % 200, period=large.index % 7)
    data, formula = large.head(1000), large.attrs["formula"]
    limit, choice = large.attrs["left"], selected.attrs["selection"]
    with warnings.catch_warnings(), repeated(np.inf):
        warnings.simplefilter("ignore")
        censored = CQIV.from_formula(formula, data, left=limit)
        for model in (censored, SCFCQ.from_formula(formula, data, left=limit)):
            for refit in ("full", "one-step"):
                model.fit(0.7, reps=2, refit=refit, n_jobs=1, progress=False)
        other = CQIV.from_formula(formula, data, left=limit, first_stage="ols")
        other.fit(0.7, reps=2, n_jobs=1, progress=False)
        censored.fit_distribution(0.7, cov_type="none")
        censored.fit(0.7, method="powell", cov_type="none")
        for absorb in (None, "group", "group + period"):
            QuantReg.from_formula("y ~ d", large, absorb=absorb).fit(cov_type="analytic")
            CQIV.from_formula(formula, data, left=limit, absorb=absorb).fit(
                0.7, cov_type="analytic"
            )
        BlundellPowell.from_formula(formula, data, left=limit).fit(0.7, cov_type="none", n_jobs=1)
        for kind in (ChenKhan, AhnPowell):
            kind.from_formula(selected.attrs["formula"], selected, selection=choice).fit(n_jobs=1)
