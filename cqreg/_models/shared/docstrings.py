"""Each argument is described once, and shown by every model that takes it.

A model's own docstring comes first, then the `_arguments` of its base classes. In those, a
sentence such as ``[absorbs: ...]`` is shown only by models with that trait. The signatures stay
written out, as their defaults differ and type checkers must see them.
"""

from __future__ import annotations

import inspect
import re
from collections import ChainMap
from collections.abc import Callable

from cqreg._support.traits import Declared

ARGUMENTS = """
formula : str
    ``outcome ~ regressors``. [instruments: Add ``| endogenous ~ instruments`` to instrument some.]
    [selection: The variables may be missing in rows that are not selected.]
data : data frame or dict of columns
    From pandas, polars or pyarrow. It is never modified.
selection : str
    Required: the selection equation, whose outcome is 1 for the selected rows, else 0.
weights : str or array, optional
    Sampling weights. Only their ratios matter.
subset : str or boolean array, optional
    The rows to use, such as ``"age > 30"``.
missing : {"drop", "raise"}
    What to do with rows that lack a value which some stage needs.
left, right : number, str, array or None
    Censoring points, fixed or row by row. Giving only `right` turns `left` off.
first_stage : str or an object from `cqreg.first_stage`
    ``"quantile"``, ``"distribution"``, ``"ols"``, ``"location-scale"``,
    ``"local-linear"`` or ``"local-polynomial"``.
first_stage_exog : str, optional
    Terms that replace the exogenous ones in the first stage.
derived : dict, optional
    Columns that are functions of others, such as ``{"logexp2": "logexp**2"}``. They add
    to the links recognised from the data; ``{}`` recognises none.
trim : float
    The share of rows with extreme regressors to leave out of the second stage.
absorb : str or array, optional
    Factors with an effect for each level, such as ``"firm + year"``; the same as a part
    ``| firm + year`` in the formula. Errors are clustered on the factor with the most levels.
    [control: The first stage is then ``"ols"`` by default.]
q : float or sequence of float
    Quantiles strictly between 0 and 1. Results list them once each, ascending.
cov_type : {"weighted_bootstrap", "pairs_bootstrap", "jackknife", "analytic", "none"}
    How to compute standard errors. ``"jackknife"`` is for few or unequal clusters: it leaves out
    one at a time, and uses t with each term's effective clusters. statsmodels' ``"robust"``,
    ``"HC0"``, ``"HC1"`` and ``"cluster"`` mean ``"analytic"``.
reps : int
    Bootstrap replications.
cluster : str, array, or a list of two, optional
    Each row's cluster. ``"firm + year"`` clusters in two ways, and ``"state^year"`` by cell.
    [absorbs: With absorbed effects the default is the largest factor; ``False`` is no clusters.]
cov_kwds : dict, optional
    ``{"groups": ...}``, which is statsmodels' spelling of `cluster`.
seed : int or None
    The same seed gives the same draws, whatever `n_jobs` or the joblib backend is.
n_jobs : int
    Threads; -1 is one for each core.
progress : bool, optional
    Force the progress bar on or off. By default it appears after a second.
"""

_HEADING = "Parameters\n----------\n"
_NEXT_SECTION = re.compile(r"\n\n(?=\w[\w ]*\n-{4,}\n)|\Z")
_ENTRY = re.compile(r"^\S.*(?:\n+ .*)*", re.MULTILINE)
_WITH_TRAIT = re.compile(r"(\s+)\[(\w+): ([^]]*)\]")


def complete(function: Callable[..., object], kind: type[Declared]) -> None:
    """List in a method's docstring every argument that it takes, in the signature's order."""
    if not function.__doc__:  # Python drops docstrings under -OO.
        return

    def if_true(sentence: re.Match[str]) -> str:
        return sentence[1] + sentence[3] if getattr(kind._traits, sentence[2]) else ""

    shared = (inspect.cleandoc(vars(base).get("_arguments", "")) for base in kind.__mro__)
    known = ChainMap(described(function), *(_entries(_WITH_TRAIT.sub(if_true, s)) for s in shared))
    entries = dict.fromkeys(known[n] for n in inspect.signature(function).parameters if n in known)
    before, _, after = _parts(function)
    function.__doc__ = "\n\n".join(filter(None, (before, _HEADING + "\n".join(entries), after)))


def described(function: Callable[..., object]) -> dict[str, str]:
    """The docstring's entry for each argument. Some stand for several."""
    return _entries(_parts(function)[1])


def _entries(text: str) -> dict[str, str]:
    entries = _ENTRY.findall(text)
    return {name: e for e in entries for name in re.findall(r"\w+", re.split(r" :|\n", e)[0])}


def _parts(function: Callable[..., object]) -> tuple[str, str, str]:
    """The text before the list of parameters, the list, and the sections after it."""
    text = inspect.cleandoc(function.__doc__ or "")
    before, rest = _NEXT_SECTION.split(text, maxsplit=1)
    if not rest.startswith(_HEADING):
        return before, "", rest
    listed, after = _NEXT_SECTION.split(rest.removeprefix(_HEADING), maxsplit=1)
    return before, listed, after
