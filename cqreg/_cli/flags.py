"""The flags that stand for keyword arguments of `read_data`, the models and their `fit`."""

import inspect
import re
import shlex
from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from cqreg._models.shared.base import AnyModel, models
from cqreg._models.shared.docstrings import described
from cqreg._support.traits import naming_models


@dataclass(frozen=True)
class Flag:
    """`keyword` is the Python argument. `read` makes its value from text; None is a switch."""

    keyword: str
    metavar: str
    help: str
    read: Callable[[str], object] | None = str
    several: bool = False
    spelling: str = ""

    @property
    def name(self) -> str:
        return self.spelling or "--" + self.keyword.replace("_", "-")


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        advice = "Write decimals with a point, as in 0.25, and put spaces between several."
        if "~" in text:
            advice = "Put the formula and the file before the options."
        raise ArgumentTypeError(f"{text!r} is not a number. {advice}") from None


def whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a whole number.") from None


def _auto_or(read: Callable[[str], float]) -> Callable[[str], float | str]:
    return lambda text: "auto" if text.lower() == "auto" else read(text)


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "yes", "on", "false", "no", "off"):
        raise ArgumentTypeError(f"{text!r} is not auto, true or false.")
    return text.lower() in ("true", "yes", "on")


def _limit(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return _or_none(text)


def _or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _cluster(text: str) -> str | bool:
    return text.lower() != "none" and text


def _row(text: str) -> int | None:
    return None if text.lower() == "none" else whole(text)


def _sheet(text: str) -> int | str:
    """Longer numbers are names: sheets are often called after years."""
    return int(text) if re.fullmatch("[0-9]{1,2}", text) else text


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _definition(text: str) -> tuple[str, str]:
    name, _, expression = (part.strip() for part in text.partition("="))
    if not name or not expression:
        raise ArgumentTypeError(f"{text!r} does not define a column. Write it as 'x2=x**2'.")
    return name, expression


READING = (
    Flag("format", "KIND", "csv, stata, spss, sas, r, excel or parquet", spelling="--file-format"),
    Flag("sheet", "SHEET", "a workbook's sheet, by name or by number from 0", _sheet),
    Flag("table", "NAME", "a file in a zip archive, or a data frame in an R workspace"),
    Flag("na_values", "MARK", "more marks for missing values, such as -99", several=True),
    Flag("sep", "CHARACTER", "what stands between fields; also 'tab' or 'space'", _separator),
    Flag("encoding", "NAME", "the encoding of its text, such as utf-8 or cp1252"),
    Flag("decimal", "MARK", "the decimal mark: '.' or ','"),
    Flag("thousands", "MARK", "the mark between groups of three digits"),
    Flag("header", "ROW", "the row of column names, counted from 0, or 'none'", _row),
)

RUNNING = (
    Flag("n_jobs", "N", "bootstrap threads (default: one a core)", whole),
    Flag("progress", "", "show or hide the progress bar (default: shown in a terminal)", None),
)

_MODEL_GROUPS = {
    "model": (
        Flag("q", "Q", "quantiles between 0 and 1 (default: 0.5)", number, several=True),
        Flag("left", "LIMIT", "left limit: number, column or 'none'", _limit),
        Flag("right", "LIMIT", "right censoring point; given alone, it turns --left off", _limit),
        Flag("selection", "FORMULA", "the selection equation, such as 'inlf ~ educ + age'"),
        Flag("copula", "NAME", "of qregsel: gaussian (default) or frank"),
        Flag("rho", "R", "fix its correlation, in place of estimating it", number),
        Flag("method", "NAME", ""),
        Flag("convention", "NAME", "paper (default), or stata for the Stata command's numbers"),
    ),
    "absorbed effects, in <absorbs>": (
        Flag("absorb", "TERMS", "factors with an effect for each level, as 'firm + year'"),
        Flag("bias_correction", "KIND", "jackknife, for short groups, or 'none'", _or_none),
    ),
    "sample": (
        Flag("weights", "COLUMN", "sampling weights"),
        Flag("subset", "CONDITION", "the rows to use, such as 'age > 30'"),
        Flag("missing", "ACTION", "drop incomplete rows (default), or raise an error"),
    ),
    "inference": (
        Flag(
            "cov_type",
            "KIND",
            "weighted_bootstrap, pairs_bootstrap, jackknife, analytic, robust or none",
        ),
        Flag("reps", "N", "bootstrap replications (default: 200)", whole),
        Flag(
            "cluster",
            "COLUMN",
            "each row's cluster: 'a + b' for two ways, 'a^b' for cells, 'none' not to cluster",
            _cluster,
        ),
        Flag("seed", "N", "the seed of the bootstrap (default: 777)", whole),
        Flag("refit", "KIND", "what a replication repeats: full (default), one-step or fixed"),
        *RUNNING,
    ),
    "first stage": (
        Flag("first_stage", "KIND", "quantile, distribution, ols, location-scale or local-linear"),
        Flag("first_stage_exog", "TERMS", "terms that replace the first stage's exogenous ones"),
        Flag("control", "TERMS", "auto, cv (scfcq), or terms in vhat, vrank and vresid"),
        Flag("extra_instruments", "TERMS", "further instruments, in a model without a control"),
        Flag("derived", "NAME=CODE", "computed columns, as 'x2=x**2'", _definition, several=True),
    ),
    "tuning": (
        Flag("selector", "TERMS", "the regressors of step 1"),
        Flag("selector_link", "LINK", "the model of step 1: probit (default) or logit"),
        Flag("drop1", "SHARE", "rows nearest the limit that step 1 drops (default: 0.1)", number),
        Flag("drop2", "SHARE", "the same for step 2 (default: 0.03)", number),
        Flag("steps", "N", "the last step to try, or auto (default)", _auto_or(whole)),
        Flag("q_start", "Q", "the quantile at which the walk starts (default: 0.99)", number),
        Flag("q_step", "SIZE", "the step between its quantiles (default: 0.01)", number),
        Flag("trim", "SHARE", "extreme rows to leave out", number),
        Flag(
            "guide",
            "CHOICE",
            "let a pilot fit choose the rows: auto (default), true or false",
            _auto_or(_truth),
        ),
        Flag(
            "bandwidth",
            "SIZE",
            "of the local quantile fits, or of smoothed equations",
            _auto_or(number),
        ),
        Flag("neighbours", "SIZE", "the floor on their neighbourhoods", number),
        Flag("degree", "N", "the degree of their polynomials", _auto_or(whole)),
        Flag("pair_bandwidth", "SIZE", "the bandwidth within which rows are paired", number),
        Flag("kernel", "NAME", "the kernel that weights the pairs"),
        Flag("propensity", "KIND", "of selection: auto (default), kernel, probit or series"),
        Flag("propensity_bandwidth", "SIZE", "the bandwidth of that estimate", number),
        Flag("propensity_neighbours", "SIZE", "the floor on its neighbourhoods", number),
        Flag(
            "quantiles",
            "Q",
            "the two that measure the scale",
            number,
            several=True,
        ),
        Flag("least_range", "SIZE", "the floor on that range", number),
    ),
}


def keywords(kind: type[AnyModel]) -> dict[str, tuple[object, str]]:
    """The default and the docstring's entry of each argument of a model and of its `fit`."""
    found = {}
    for function in (kind.from_formula, kind.fit):
        entries = described(function)
        for name, parameter in inspect.signature(function).parameters.items():
            found[name] = parameter.default, entries.get(name, "")
    return found


def model_groups() -> dict[str, tuple[Flag, ...]]:
    """Those above, and a flag from the docstring for any other option that has a plain default."""
    takers: dict[str, dict[str, tuple[object, str]]] = {}
    for model, kind in models().items():
        for keyword, declared in keywords(kind).items():
            takers.setdefault(keyword, {})[model] = declared
    known = {flag.keyword for group in _MODEL_GROUPS.values() for flag in group}
    tuning = list(_MODEL_GROUPS["tuning"])
    for keyword, by_model in takers.items():
        default, entry = next(iter(by_model.values()))
        if keyword not in known and isinstance(default, str | float | int):
            tuning.append(Flag(keyword, "VALUE", _gist(entry), _plain))
    tuning = [replace(f, help=f"{f.help} [{', '.join(takers[f.keyword])}]") for f in tuning]
    methods = (f"{m}: {_choices(entry)}" for m, (_, entry) in takers["method"].items())
    at_zero = (model for model, (default, _) in takers["left"].items() if default == 0)
    added = {"method": "; ".join(methods), "left": f" (default: 0 in {', '.join(at_zero)})"}
    return {
        naming_models(title): tuple(replace(f, help=f.help + added.get(f.keyword, "")) for f in own)
        for title, own in {**_MODEL_GROUPS, "tuning": tuning}.items()
    }


def _choices(entry: str) -> str:
    return ", ".join(re.findall('"(.*?)"', entry.partition("\n")[0]))


def modelling() -> list[Flag]:
    return [flag for group in model_groups().values() for flag in group]


def _gist(entry: str) -> str:
    """The first sentence, as argparse's help has it."""
    sentence = " ".join(entry.partition("\n")[2].split()).partition(". ")[0].rstrip(".")
    return (sentence[:1].lower() + sentence[1:]).replace("`", "").replace("%", "%%")


def _plain(text: str) -> object:
    for read in (whole, number, _truth):
        with suppress(ArgumentTypeError):
            return read(text)
    return text


_KEYWORD = re.compile(
    r"""(?<!\w)'[^']*'"""  # Quoted text is the user's own, and is passed over.
    r"""|(?<![\w-])(?P<keyword>\w+)(?:(?=\ must\ be)|=(?:'(?P<text>[^']*)'"""
    r"""|\{'(?P<column>\w+)':\ '(?P<code>[^']*)'\}|(?P<plain>None|True|False|-?\d+(?:\.\d+)?)"""
    r"""|(?P<sign>-?)np\.inf)?)"""
)


def in_flags(message: str, flags: Mapping[str, str]) -> str:
    """A message with Python's ``cov_type='none'`` spelt as the shell's ``--cov-type none``."""

    def respell(match: re.Match[str]) -> str:
        if match["keyword"] not in flags:
            return match[0]
        if match["sign"] is not None:  # Without the '=', -inf would be read as a flag.
            return f"{flags[match['keyword']]}={match['sign']}inf"
        definition = match["column"] and f"{match['column']}={match['code']}"
        value = match["text"] or definition or (match["plain"] or "").lower()
        return flags[match["keyword"]] + (f" {shlex.quote(value)}" if value else "")

    return _KEYWORD.sub(respell, message)
