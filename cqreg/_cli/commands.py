"""The commands. Each returns the text for standard output."""

import inspect
import re
from argparse import ArgumentTypeError, Namespace
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

import pandas as pd

from cqreg import _precompile, datasets
from cqreg._cli import flags
from cqreg._cli.flags import Flag, whole
from cqreg._cli.output import STYLE_FLAGS, Output, Report
from cqreg._errors import CQRegError, FormulaError, SpecificationWarning, warn
from cqreg._formula.syntax import tokenize, unalias
from cqreg._models.quantile.cqiv import CQIV
from cqreg._models.shared.base import models
from cqreg._reading import read_data
from cqreg._stata import stata as run_stata
from cqreg._support import checks
from cqreg._support.checks import listing

_FORMULAS = ("selection", "first_stage_exog", "control", "selector", "absorb", "subset")
_COLUMNS = ("weights", "cluster", "left", "right", "by")
_DEMO_FORMULA = "alcohol ~ logexp2 + nkids | logexp ~ logincome"
_DEMO_QUANTILES = [0.25, 0.5, 0.75]
_DEMO_OPENING = f"""\
How does alcohol's share of a household's budget change with its total spending? Many households
buy none, so the share is censored at 0. Total spending is endogenous, and income instruments it.

    import cqreg

    data = cqreg.datasets.load_budget()
    model = cqreg.cqiv("{_DEMO_FORMULA}", data)
    res = model.fit(q={_DEMO_QUANTILES})
    print(res.summary())
    print(res.get_margeff().summary())
    res.get_margeff().plot()

"""


def as_typed(data: pd.DataFrame, formula: str, options: Mapping[str, Any]) -> pd.DataFrame:
    """The data with its columns spelt as the formula and the options spell them."""
    by_case = defaultdict(list)
    for column in data.columns:
        by_case[str(column).casefold()].append(column)
    spelling: dict[str, str] = {}
    for name in _names(formula, options):
        meant = [name] if name in data.columns else by_case[name.casefold()]
        if len(meant) > 1:
            raise FormulaError(
                f"{name!r} could be any of the columns {listing(meant)}, which differ only in "
                "letter case. Spell it as the file does."
            )
        if meant and spelling.setdefault(meant[0], name) != name:
            raise FormulaError(
                f"The column {meant[0]!r} is spelt both {spelling[meant[0]]!r} and {name!r}. "
                "Spell it the same way each time."
            )
    return data.rename(columns=spelling)


def _names(formula: str, options: Mapping[str, Any]) -> Iterator[str]:
    derived = options.get("derived", {})
    for text in (formula, *(options.get(key, "") for key in _FORMULAS), *derived.values()):
        words = [token.text for token in tokenize(text)]
        for word, following in pairwise([*words, ""]):
            if following != "(":
                yield unalias(word)
    yield from derived
    yield from (options[key] for key in _COLUMNS if isinstance(options.get(key), str))
    yield from (name.strip() for name in re.split("[+:^]", options.get("cluster") or ""))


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


def demo(arguments: Namespace) -> str:
    output = Output.checked(plot=arguments.plot)
    results = CQIV.from_formula(_DEMO_FORMULA, datasets.load_budget()).fit(_DEMO_QUANTILES)
    tables = output.deliver(Report(results, results.get_margeff()))
    plot = f"The plot is in {output.plot}" if output.plot else "For the plot, add --plot demo.png"
    return f"{_DEMO_OPENING}{tables}\n{plot}. For your own data, see 'cqreg fit --help'.\n"


def precompile(_: Namespace) -> str:
    _precompile.precompile()
    return "Everything is compiled.\n"


def fit(arguments: Namespace) -> str:
    if "~" not in arguments.formula and "~" in arguments.file[1:]:
        raise CQRegError("The formula has no '~'. It goes first: cqreg fit 'y ~ x' data.csv.")
    given, kind = _given(arguments, flags.modelling()), models()[arguments.model]
    _refuse_foreign(arguments.model, given)
    if len(given.get("q", ())) == 1:
        (given["q"],) = given["q"]
    if "derived" in given:
        given["derived"] = dict(given["derived"])
    fitting = {name: given.pop(name) for name in _keywords(kind.fit) if name in given}
    asked = _given(arguments, FLAGS)
    method = method_for(kind, arguments.model, asked, fitting)
    cov_type = fitting.get("cov_type", _keywords(getattr(kind, method))["cov_type"])
    if cov_type in (
        "analytic",
        "robust",
        "HC0",
        "HC1",
        "cluster",
        "iid",
        "nid",
        "none",
        "jackknife",
    ):
        _check_without_bootstrap(cov_type, fitting, arguments.interval)
    intervals, output = _intervals(arguments), _output(arguments)

    data = as_typed(_read(arguments), arguments.formula, given | fitting | asked)
    model = kind.from_formula(arguments.formula, data, **given)
    if method != "fit":
        options = fitting | asked
        return output.deliver(report(model, method, options, arguments.margins, intervals))
    results = model.fit(**fitting)
    for name in ("first_stage", "control"):
        if name in given and results.first_stage is None:
            text = f"{name}= has no effect, as nothing is endogenous. Write 'y ~ x | d ~ z'."
            warn(SpecificationWarning(text))
    effects = results.get_margeff() if arguments.margins else None
    return output.deliver(Report(results, effects, intervals))


PANEL = (Flag("xtset", "'ID TIME'", "as after Stata's xtset, for L., F., D. and xtqreg"),)


def stata(arguments: Namespace) -> str:
    output = _output(arguments)
    given = _given(arguments, (*flags.RUNNING, *PANEL))
    results = run_stata(arguments.command, _read(arguments), **given)
    effects = results.corner
    if effects is None and arguments.margins:
        effects = results.get_margeff()
    report = Report(results, effects, results._intervals, results.corner is not None)
    table = output.deliver(report)
    return f"{results.python}\n" if arguments.python else table


def _given(arguments: Namespace, among: Iterable[Flag]) -> dict[str, Any]:
    values = vars(arguments)
    return {flag.keyword: values[flag.name] for flag in among if flag.name in values}


def _read(arguments: Namespace) -> pd.DataFrame:
    return read_data(arguments.file, **_given(arguments, flags.READING))


def _output(arguments: Namespace) -> Output:
    return Output.checked(
        source=arguments.file,
        format=arguments.format,
        style={name: getattr(arguments, name) for name in STYLE_FLAGS},
        table=arguments.output,
        plot=arguments.plot,
        save=arguments.save,
    )


def _keywords(function: Any) -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


def _takes(model: str, keyword: str) -> bool:
    return keyword in flags.keywords(models()[model])


def _refuse_foreign(model: str, given: dict[str, Any]) -> None:
    if "quantiles" in given and _takes(model, "q"):
        raise CQRegError(f"The model {model} takes no --quantiles. Write --q 0.25 0.5, say.")
    for flag in flags.modelling():
        if flag.keyword in given and not _takes(model, flag.keyword):
            others = ", ".join(other for other in models() if _takes(other, flag.keyword))
            raise CQRegError(
                f"The model {model} takes no {flag.name}. Leave it out, or set --model to one "
                f"that does: {others}."
            )


def _intervals(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `conf_int`."""
    alpha = None if arguments.alpha is None else checks.share("--alpha", arguments.alpha)
    chosen = {"alpha": alpha, "method": arguments.interval}
    return {name: value for name, value in chosen.items() if value is not None}


def _check_without_bootstrap(cov_type: str, fitting: dict[str, Any], interval: str | None) -> None:
    advice = "Add --cov-type weighted_bootstrap, or leave it out."
    if interval in ("percentile", "symmetric"):
        raise CQRegError(
            f"--interval {interval} needs a bootstrap, and this fit has none. {advice}"
        )
    for name in ("reps",) if cov_type == "jackknife" else ("reps", "refit"):
        if name in fitting:
            warn(SpecificationWarning(f"--{name} has no effect with {cov_type=}. {advice}"))
