"""What each model can do. Checks, messages, help and the common tests all read it here."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True, kw_only=True)
class Traits:
    """A model's declaration of what it takes and what it gives.

    Attributes
    ----------
    quantiles
        `fit` takes ``q``.
    censoring
        It takes a censoring point, as ``left`` or ``right``.
    instruments
        Its formula may have a part ``| d ~ z``.
    control
        It corrects for endogeneity by a control variable, so d must be continuous.
    absorbs
        It absorbs fixed effects.
    selection
        It takes a selection equation.
    likelihood
        Its analytic covariance trusts a likelihood, and ``"robust"`` is another kind.
    predicts
        It estimates the outcome's level. A model that does not gives slopes alone.
    """

    quantiles: bool = False
    censoring: bool = False
    instruments: bool = False
    control: bool = False
    absorbs: bool = False
    selection: bool = False
    likelihood: bool = False
    predicts: bool = True


class Declared:
    """A model class, as far as the layers below the models know it."""

    _traits: ClassVar[Traits] = Traits()
    _results: ClassVar[type]


def exported() -> dict[str, type[Declared]]:
    """Each model's class by the name of its function, in the order that `cqreg` defines them."""
    exports = vars(sys.modules["cqreg"]).items()
    owners = {name: getattr(value, "__self__", None) for name, value in exports}
    return {n: k for n, k in owners.items() if isinstance(k, type) and issubclass(k, Declared)}


def in_words(names: Iterable[str], conjunction: str = "and") -> str:
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def naming_models(text: str) -> str:
    """Replace traits by the models that have them all, as in "Only <absorbs> can"."""

    def names(match: re.Match[str]) -> str:
        wanted = dict.fromkeys(match[1].split(), True).items()
        return in_words(n for n, kind in exported().items() if wanted <= vars(kind._traits).items())

    return re.sub(f"<((?:(?:{'|'.join(vars(Traits()))}) ?)+)>", names, text)
