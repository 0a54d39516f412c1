"""What to tell the reader of a fit with absorbed effects, above all when its slopes are biased."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cqreg._design.absorbed import Absorbed
from cqreg._design.design import Design
from cqreg._errors import ConvergenceWarning, CQRegError, SpecificationWarning
from cqreg._fit.solution import Note
from cqreg._inference.instruments import instrument_strength
from cqreg._models.quantile.absorbed.estimator import is_certified, least_biased_step
from cqreg._models.quantile.absorbed.inference import Bias, Part, errors_by_group
from cqreg._models.shared.short_groups import FEWEST_ROWS, TOLERATED_BIAS
from cqreg._support.arrays import Array
from cqreg._support.checks import listing
from cqreg.first_stage._absorbed import WithEffects
from cqreg.first_stage._controls import Controls
from cqreg.first_stage._quantile import Quantile

# The rows of a group expected on the thinner side of the quantile, below which the bias is not
# yet inversely proportional to its size.
_THINNER_SIDE = 2.0
# With more groups than this for each of a group's rows, the bias is not small beside the error.
_GROUPS_A_ROW, _NEAR_MEDIAN = 10, 0.1
# With fewer groups than this, mmqreg's bootstrap understates its errors.
_FEW_GROUPS = 150
# The jackknife multiplies standard errors by about this.
_NOISIER = 1.4
_FOR_RANKS, _FEWEST_SELECTED, _LEVEL = 50, 4, 0.01
_LARGE_MOVE, _ERRORS_MOVED = 0.1, 5.0
_MANY_DUMMIES = 100


def _mean_size(absorbed: Absorbed) -> float:
    return float(absorbed.factors.groups.sizes.mean())


def _groups(absorbed: Absorbed) -> str:
    return f"the levels of {absorbed.names[0]!r} average {_mean_size(absorbed):.1f} rows"


def _too_short(absorbed: Absorbed, q: float) -> bool:
    return min(q, 1 - q) * _mean_size(absorbed) < _THINNER_SIDE - 1e-9


def _sound_range(absorbed: Absorbed) -> str:
    if (lowest := np.ceil(100 * _THINNER_SIDE / _mean_size(absorbed) - 1e-7) / 100) > 0.5:
        return "Use longer groups."
    if lowest == 0.5:
        return "Prefer the median."
    return f"Prefer quantiles from {lowest:g} to {1 - lowest:g}."


def require_jackknife(absorbed: Absorbed | None, quantiles: Array) -> None:
    if absorbed is None:
        raise CQRegError(
            "bias_correction='jackknife' corrects for short groups, and this model absorbs no "
            "factor. Name one, as in 'y ~ x | firm', or leave bias_correction out."
        )
    if short := [f"{q:g}" for q in quantiles if _too_short(absorbed, q)]:
        raise CQRegError(
            f"The jackknife can overcorrect at q = {', '.join(short)}: {_groups(absorbed)}, of "
            f"which under {_THINNER_SIDE:g} are expected on the thinner side. "
            f"{_sound_range(absorbed)} Or leave bias_correction out."
        )


def require_halves(parts: Sequence[Part]) -> None:
    """Each half must estimate all that the whole does."""
    names = np.array(parts[0].controlled.names)
    for part in parts[1:]:
        for own, whole in zip(part.estimates, parts[0].estimates, strict=True):
            if own.plane is None:
                raise CQRegError(
                    f"The jackknife fits each half of the groups, and at q = {own.q:g} one is "
                    f"{own.status}. Use quantiles further from the limit, or no bias_correction."
                )
            if whole.plane and (lost := own.plane.aliased != whole.plane.aliased).any():
                raise CQRegError(
                    f"The jackknife fits each group's earlier and later rows apart, and at q = "
                    f"{own.q:g} one half does not identify {listing(names[lost])}. Absorb any "
                    "dummies for periods; for other such terms, leave bias_correction out."
                )


def on_dummies(design: Design) -> Iterator[Note]:
    """A hint, where a factor is fitted the slow way."""
    for term, count in Counter(design.regressors.encoder.sources).items():
        if term and count >= _MANY_DUMMIES and len(term.factors) == 1:
            name = term.factors[0].label if term.is_column else term.factors[0].categorised
            if name:
                yield Note(
                    f"{term.label!r} has {count:,} dummies. With absorb={name!r} in its place, "
                    "the fit is much faster and the table shorter. Errors are then clustered by "
                    "it, and the default first stage is 'ols'."
                )


def on_fit(absorbed: Absorbed, parts: Sequence[Part]) -> Iterator[Note]:
    whole, factors = parts[0], absorbed.factors
    sample, rule = whole.estimator.sample, whole.estimator.rule
    censored = np.split(sample.wholly_censored != 0, factors.offsets[1:-1]) if sample.limits else []
    for name, levels in zip(absorbed.names, censored, strict=False):
        if count := int(levels.sum()):
            yield Note(
                f"Wholly censored, and so without an estimated effect: {count:,} of the "
                f"{len(levels):,} levels of {name!r}."
            )
    last, best = rule.steps.last if rule else 0, least_biased_step(sample)
    if rule and sample.limits and not rule.steps.auto and last != best:
        yield Note(
            f"With absorbed effects, steps={last} can bias the slopes "
            f"{'toward' if last < best else 'away from'} zero: in short groups, rows are selected "
            "partly by their own errors. Leave steps at its default.",
            SpecificationWarning,
        )
    if whole.estimates:
        yield from _on_bias(absorbed, parts)
    for k, estimate in enumerate(whole.estimates):
        q = estimate.q
        if not all(is_certified(part.estimates[k].plane) for part in parts):
            text = (
                f"At q = {q:g} the optimum could not be certified to full precision. Look for "
                "regressors that are almost collinear, or weights of extreme size."
            )
            yield Note(text, ConvergenceWarning, q)
        if len(parts) == 1:
            yield from _on_selection(whole, k)
        if sample.limits and estimate.fitted_rows is not None:
            counts = np.bincount(factors.codes[0][estimate.fitted_rows])
            if (size := counts[counts > 0].mean()) < _FEWEST_SELECTED:
                text = (
                    f"At q = {q:g} the levels of {absorbed.names[0]!r} that are selected average "
                    f"{size:.1f} selected rows. Under {_FEWEST_SELECTED}, slopes may be biased. "
                    "Prefer quantiles further from the limit, or longer groups."
                )
                yield Note(text, SpecificationWarning, q)


def _on_bias(absorbed: Absorbed, parts: Sequence[Part]) -> Iterator[Note]:
    """Least squares cannot measure the spread of a censored outcome, so sizes decide there."""
    whole, corrected, size = parts[0], len(parts) > 1, _mean_size(absorbed)
    censored, bias = bool(whole.estimator.sample.limits), Bias.of(absorbed, whole)
    groups = bias.groups
    # Under one row, the fit is that of a less extreme quantile. Only errors that show neither
    # heteroskedasticity nor correlation, in groups long enough to show them, make that harmless.
    plain = size >= FEWEST_ROWS and not groups.serial and not groups.scale.any()
    fewest = _THINNER_SIDE if censored else 0.5 if plain else 1
    for k, q in enumerate(float(estimate.q) for estimate in whole.estimates):
        if min(q, 1 - q) * size < fewest - 1e-9 and (censored or q != 0.5):
            toward = "" if q == 0.5 else " toward the median's"
            fault = (
                f"the slopes may be biased{toward}: {_groups(absorbed)}, of which only "
                f"{min(q, 1 - q) * size:.2g} are expected on the thinner side"
            )
        elif censored:
            many = absorbed.factors.n_groups > _GROUPS_A_ROW * (
                groups.effective_size if groups.serial else size
            )
            if corrected or not many or abs(q - 0.5) < _NEAR_MEDIAN - 1e-9:
                continue
            fault = (
                f"the slopes' bias may not be small beside their standard errors: {groups}, and "
                f"there are {absorbed.factors.n_groups:,} of them"
            )
        else:
            ratios = bias.in_errors(k, corrected=corrected) / (_NOISIER if corrected else 1)
            if not (large := ratios > TOLERATED_BIAS).any():
                continue
            fault = (
                f"short groups bias the {'corrected ' * corrected}slope of "
                f"{listing(np.array(whole.controlled.names)[large])}, by roughly "
                f"{ratios.max():.1f} standard errors: the outcome's spread depends on it, and "
                f"{groups}"
            )
        yield Note(f"At q = {q:g} {fault}. {_cure(absorbed, parts, q)}", SpecificationWarning, q)


def _cure(absorbed: Absorbed, parts: Sequence[Part], q: float) -> str:
    whole = parts[0]
    if not (whole.estimator.sample.limits or whole.controlled.stage.controls):
        if _mean_size(absorbed) >= FEWEST_ROWS:
            few = absorbed.factors.n_groups < _FEW_GROUPS
            errors = ", and fit it with cov_type='jackknife'" * few
            return (
                f"Use cqreg.mmqreg with the same formula, as it is made for short panels{errors}."
            )
    elif len(parts) > 1:
        return "Prefer quantiles nearer the median."
    elif not _too_short(absorbed, q):
        return "Pass bias_correction='jackknife'."
    return _sound_range(absorbed) if _mean_size(absorbed) > 4 or q == 0.5 else "Prefer the median."


def _on_selection(whole: Part, k: int) -> Iterator[Note]:
    """In simulations, a bias of up to a third of the move from step 2 remains."""
    estimate = whole.estimates[k]
    plane, opening = estimate.plane, estimate.opening
    if plane is None or opening is None or estimate.diagnostics["step_kept"] < 3:
        return
    changes = np.abs(plane.params - opening.params)
    if not (large := changes > _LARGE_MOVE * np.abs(plane.params)).any():
        return
    errors = errors_by_group(whole, k)
    if (large := large & (changes > _ERRORS_MOVED * errors)).any():
        names = listing(np.array(whole.controlled.names)[large])
        text = (
            f"At q = {estimate.q:g}, the steps after the second move {names} by up to "
            f"{(changes / errors)[large].max():.0f} standard errors. The groups are short for "
            "this much censoring, and a bias of up to a third of that move may remain. "
            "Compare with bias_correction='jackknife', or prefer quantiles further from the limit."
        )
        yield Note(text, SpecificationWarning, estimate.q)


def on_first_stage(design: Design, absorbed: Absorbed, controls: Controls) -> Iterator[Note]:
    assert isinstance(controls.method, WithEffects)
    assert design.endogeneity is not None
    if isinstance(controls.method.method, Quantile):
        if _mean_size(absorbed) < _FOR_RANKS:
            yield Note(
                f"The quantile first stage is biased on short groups: {_groups(absorbed)}, and it "
                f"needs about {_FOR_RANKS}. Unless its error is heteroskedastic, use "
                "first_stage='ols'.",
                SpecificationWarning,
            )
        return
    names, spreads = design.endogeneity.encoder.names, absorbed.within(np.abs(controls.vhat))
    for name, data, spread in zip(names, controls.data, spreads, strict=False):
        task = len(data.regressors), design.weights, absorbed.factors.codes[0]
        test = instrument_strength(replace(data, endogenous=spread), *task)
        if spread.any() and test.f_pvalue < _LEVEL:
            yield Note(
                f"The first stage's error in {name!r} is heteroskedastic (p = "
                f"{test.f_pvalue:.1g}), so its least-squares residual is no valid control and the "
                f"estimates may be biased. Transform {name!r}, as by a logarithm, or compare with "
                "first_stage='quantile'.",
                SpecificationWarning,
            )
