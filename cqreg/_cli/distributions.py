"""The flags of `cqreg fit` that ask for a distribution or a decomposition in place of a fit."""

from __future__ import annotations

import inspect
from argparse import ArgumentTypeError
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cqreg._cli.flags import Flag, whole
from cqreg._cli.output import Report
from cqreg._errors import CQRegError


def _setting(text: str) -> tuple[str, float | str]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if not name or not value:
        raise ArgumentTypeError(f"{text!r} gives no variable a value. Write it as educ=12.")
    with suppress(ValueError):
        return name, float(value)
    return name, value


FLAGS = (
    Flag("distribution", "", "report the outcome's fitted distribution, at --q", None),
    Flag("at", "NAME=VALUE", "and the effect of giving every row these values", _setting, True),
    Flag("shift", "NAME=AMOUNT", "or of adding these amounts", _setting, True),
    Flag("versus", "NAME=VALUE", "measured from these values (default: as fitted)", _setting, True),
    Flag("by", "COLUMN", "split the gap between two groups", spelling="--decompose"),
    Flag("base", "VALUE", "the base group (default: the first in order)"),
    Flag("grid", "N", "the levels fitted (default: 100)", whole),
    Flag("kind", "KIND", "corner (default), or latent"),
)
_SCENARIO = ("at", "shift", "versus")


def method_for(kind: type, name: str, asked: Mapping[str, Any], fitting: Mapping[str, Any]) -> str:
    """The model's method that the flags ask for. It refuses any flag that it would ignore."""
    scenario = [key for key in ("distribution", *_SCENARIO) if asked.get(key)]
    method = "decompose" if "by" in asked else "fit_distribution" if scenario else "fit"
    spelt = {flag.keyword: flag.name for flag in FLAGS}
    chosen = "--decompose" if "by" in asked else spelt[scenario[0]] if scenario else "a plain fit"
    if not hasattr(kind, method):
        raise CQRegError(f"The model {name} takes no {chosen}. Set --model to cqiv or quantreg.")
    own = {*inspect.signature(getattr(kind, method)).parameters, "distribution"}
    own |= set(_SCENARIO if method == "fit_distribution" else ())
    for key in sorted({*asked, *fitting} - own):
        flag = spelt.get(key, "--" + key.replace("_", "-"))
        raise CQRegError(f"{flag} has no use with {chosen}. Leave it out.")
    if "versus" in asked and not asked.keys() & {"at", "shift"}:
        raise CQRegError("--versus needs --at or --shift, for the scenario to compare with it.")
    return method


def report(
    model: Any, method: str, options: Mapping[str, Any], margins: bool, intervals: Mapping[str, Any]
) -> Report:
    """The effect of any scenario takes the place of the marginal effects."""
    options = {key: value for key, value in options.items() if key != "distribution"}
    at, shift, versus = (dict(options.pop(key, ())) for key in _SCENARIO)
    if margins and (shift or versus or method == "decompose"):
        raise CQRegError("--margins goes with --distribution and --at only. Leave it out.")
    results, effects = getattr(model, method)(**options), None
    if margins:
        effects = results.get_margeff(at=at)
    elif at or shift:
        effects = results.under(at, shift) - (results.under(versus) if versus else results)
    return Report(results, effects, intervals)
