"""Explain a spline whose columns are collinear because its variable is heaped on few values."""

import ast

import numpy as np

from cqreg._design.encoder import Encoder
from cqreg._design.evaluation import Outline
from cqreg._design.sample import Sample
from cqreg._errors import DataError
from cqreg._formula.syntax import join, tokenize, unalias
from cqreg._formula.terms import Factor
from cqreg._support.arrays import Array

_CUBIC = 3


def refuse_heaped_splines(relation: Array, encoder: Encoder, sample: Sample) -> None:
    """Raise if ties in a spline's variable are what makes the columns in `relation` collinear."""
    terms = (encoder.sources[k] for k in np.flatnonzero(relation))
    for factor in dict.fromkeys(factor for term in terms if term for factor in term.factors):
        if factor.code.startswith(("bs(", "poly(")):
            outline = Outline.of(factor, sample.columns, sample.context, len(sample))
            if outline.inputs is not None:
                _refuse_heaps(factor, outline.inputs, outline.width)


def _refuse_heaps(factor: Factor, inputs: Array, width: int) -> None:
    call = ast.parse(join(tokenize(factor.label)), mode="eval").body
    assert isinstance(call, ast.Call)
    variable = unalias(ast.unparse(call.args[0]), quotes=True)
    values, counts = np.unique(inputs, return_counts=True)
    if len(values) <= width:
        raise DataError(
            f"{factor.label!r} needs more than {width} distinct values, and {variable} has "
            f"{len(values)}. Write C({variable}), which fits each of them."
        )
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    if not factor.code.startswith("bs(") or "knots" in options:
        return
    degree = getattr(options.get("degree"), "value", _CUBIC)
    levels = np.linspace(0, 1, max(width - degree, 0) + 2)
    if np.diff(np.quantile(inputs, levels)).all():
        return
    knots = np.quantile(values, levels)
    digits = 1 - int(np.floor(np.log10(np.diff(knots).min())))
    shown = ", ".join(f"{round(knot, digits):.15g}" for knot in knots[1:-1])
    raise DataError(
        f"{factor.label!r} puts its knots at quantiles, and they coincide because {variable} is "
        f"{values[counts.argmax()]:g} in {counts.max() / len(inputs):.0%} of the rows. Give the "
        f"knots, as in bs({variable}, knots=[{shown}]{f', degree={degree}' * (degree != _CUBIC)})."
    )
