"""How much of what identifies a control-function estimate comes from the instruments.

Let v be the least-squares residual of an endogenous d, W the exogenous regressors that do not
depend on d, and C the control terms that involve no other regressor. The slope of d is estimated
from what W and C leave of d. If C is not linear in v, part of that is v itself and not the
instruments' doing. The instruments' share is

    RSS(d on W, C, v) / RSS(d on W, C).

If the outcome is in truth linear in v, the bias is about 1 - share times that of ignoring the
endogeneity. With v among the controls, both that form and the first stage's own are allowed for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cqreg._design.design import SURPLUS, Design
from cqreg._solvers.whitening import Whitened, gram
from cqreg._support import weighted
from cqreg._support.arrays import Array
from cqreg.first_stage._controls import ControlledDesign, Controls

# At this share, controlling for v costs about 5% in standard errors.
LEAST_SHARE = 0.9
# The bias that a higher share leaves grows with the root of the rows, in standard errors. At the
# median it is about half the `exposure` if v and the outcome's error have a correlation of 0.5.
# Small samples keep the paper's control unless the exposure is gross.
_LARGE_SAMPLE, _MOST_EXPOSURE, _MOST_EXPOSURE_IF_LARGE = 5_000, 3.0, 0.75
# What C leaves of v is noise if its sum of squares is under so many for each of the first stage's
# coefficients, and it makes up a negligible share of what identifies the slope.
_NOISE, _NEGLIGIBLE = 8, 0.02


@dataclass(frozen=True)
class InstrumentShare:
    """`shares` has one for each endogenous variable. Those in `low` lean on the control's shape."""

    shares: Array
    low: tuple[int, ...] = ()

    @classmethod
    def of_terms(cls, controlled: ControlledDesign) -> InstrumentShare:
        """With the design's own control terms."""
        design, terms, controls = controlled.design, controlled.terms, controlled.stage.controls
        assert terms is not None
        assert controls is not None
        first, reserved = len(design.regressors.names), design.parsed.reserved
        sources = enumerate(terms.encoder.sources, first)
        alone = [k for k, term in sources if term and reserved.issuperset(term.names)]
        plain = {names[0] for names in design.parsed.control_names}
        if controls.method._is_residual and plain.issubset(terms.encoder.names):
            return cls(np.ones(controls.n_endogenous))
        return cls._measured(design, controls, controlled.stage.regressors[alone])

    @classmethod
    def of_any_function(cls, design: Design, controls: Controls) -> InstrumentShare:
        """Where the controls may enter in any way, for which a series in each stands in."""
        if controls.method._is_residual:
            return cls(np.ones(controls.n_endogenous))
        standard = controls.vhat / controls.vhat.std(axis=1, keepdims=True)
        series = [base**power for base in (standard, ndtr(standard)) for power in (1, 2, 3)]
        return cls._measured(design, controls, np.vstack(series))

    @classmethod
    def _measured(cls, design: Design, controls: Controls, terms: Array) -> InstrumentShare:
        """`terms` is C, (c, n).

        The exposure is the root of the sum of squares in v, given W and C, that the endogenous
        variables explain. Several may leave each other little, whatever their own shares.
        """
        assert design.endogeneity is not None
        k, weights = controls.n_endogenous, design.weights
        weights = weights if controls.kept is None else weights * controls.kept
        with np.errstate(invalid="ignore", divide="ignore"):  # An exact first stage has no v.
            controls = controls.with_residuals(range(k))
        v = np.nan_to_num(controls.vhat[k + np.argsort(controls.residuals)])
        d, total = design.endogeneity.values, weights.sum()
        given, both = np.vstack([_exogenous(design), terms]), np.vstack([d, v])
        if design.absorbed:
            given, both = design.absorbed.within(given), design.absorbed.within(both)
        basis = Whitened.of(given, weights)[0].rows
        both -= (both * weights) @ basis.T / total @ basis
        moments, rows = gram(both, weights) / total, weighted.count(weights)
        dd, dv, vv = moments[:k, :k], moments[:k, k:], np.diag(moments)[k:]
        spanned = vv < 1e-12  # v has a variance of 1.
        shares = 1 - np.diag(dv) ** 2 / np.where(spanned, np.inf, np.diag(dd) * vv)
        exposure = np.sqrt(rows * np.abs(np.diag(dv.T @ np.linalg.lstsq(dd, dv, rcond=None)[0])))
        most = _MOST_EXPOSURE if rows < _LARGE_SAMPLE else _MOST_EXPOSURE_IF_LARGE
        # Where C is v but for its own sampling error, that error can line up with the instruments.
        # The share is then low by chance, and adding v would only take their variation away.
        left = vv * ((d * v) @ controls.weights / controls.weights.sum()) ** 2
        noise = rows * vv < _NOISE * len(controls.data[0].regressors)
        noise &= left < _NEGLIGIBLE * np.diag(dd)
        low = np.flatnonzero(((shares < LEAST_SHARE) | (exposure > most)) & ~noise)
        return cls(shares.clip(0, 1), tuple(low.tolist()))


def completed(controlled: ControlledDesign, low: Sequence[int]) -> ControlledDesign:
    """The design with the `vresid` of these endogenous variables.

    Beside v, a polynomial in the rank leaves out tails that the instruments may stretch. A large
    sample feels that, so it gets `vhat` as well, unless that is v over again.
    """
    names = controlled.design.parsed.control_names
    controlled = controlled.adding([names[k][2] for k in low])
    controls, tails = controlled.stage.controls, []
    assert controls is not None
    for k in low if weighted.count(controls.weights) >= _LARGE_SAMPLE else ():
        pair = controls.vhat[[k, controls.n_endogenous + controls.residuals.index(k)]]
        (a, c), (_, b) = np.cov(pair, aweights=controls.weights)
        if names[k][0] not in controlled.names and 1 - c**2 / (a * b) > _NEGLIGIBLE:
            tails.append(names[k][0])
    return controlled.adding([*controlled.added, *tails]) if tails else controlled


def _exogenous(design: Design) -> Array:
    """W, (w, n). The instruments that `overid_test` adds stay out, so that it keeps the control."""
    assert design.endogeneity is not None
    block, endogenous = design.regressors, design.parsed.equation.endogenous
    moving = {*design.endogeneity.dependent, *(term.label for term in endogenous)}
    columns = zip(block.names, block.encoder.sources, strict=True)
    own = [
        not ((term and term.label in moving) or name.startswith(SURPLUS)) for name, term in columns
    ]
    return block.matrix[own]
