"""The program's arguments and its help."""

import argparse
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from cqreg._cli import commands, distributions, flags, output
from cqreg._cli.flags import Flag
from cqreg._errors import CQRegError
from cqreg._inference.estimates import INTERVALS
from cqreg._models.shared.base import models
from cqreg._support.checks import suggestion
from cqreg._version import __version__

_FIT_EXAMPLES = """examples:
  cqreg fit "alcohol ~ nkids | logexp ~ logincome" budget.csv --q 0.25 0.5 0.75 --margins
  cqreg fit "hours ~ educ + age" mroz.dta --model tobit --output table.tex
  cqreg fit "lwage ~ educ + exper" cps.csv --model quantreg --decompose female --plot gap.png
  cqreg fit "lwage ~ educ" mroz.xlsx --model heckman --selection "inlf ~ educ + kidslt6"
"""
_STATA_EXAMPLE = """examples:
  cqreg stata "tobit hours educ age, ll(0) vce(robust)" mroz.dta
  cqreg stata "cqiv alcohol nkids (logexp = logwages), quantiles(25 50 75)" engel.dta
"""


class _Parser(argparse.ArgumentParser):
    """A parser whose complaints are cqreg's errors, and name the nearest option."""

    def __init__(self, **settings: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **settings)
        # argparse would take -1e3 for an option.
        self._negative_number_matcher = re.compile(r"-(\.?[0-9]|inf$)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, extra = super().parse_known_args(args, namespace)
        if extra:
            self.error(self._unknown(extra))
        return parsed, extra

    def error(self, message: str) -> NoReturn:
        sentence = message[0].upper() + message[1:] + "." * (message[-1] not in ".?")
        raise CQRegError(f"{sentence} See '{self.prog} --help'.")

    def _unknown(self, extra: Sequence[str]) -> str:
        for word in extra:
            if word.startswith("--"):
                name = word.partition("=")[0]
                return f"There is no option {name}. {suggestion(name, self._option_string_actions)}"
        return (
            f"There are too many arguments, from {extra[0]!r} on. Put quotes around a formula, a "
            "Stata command, or a file name with spaces."
        )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cqreg",
        description="Quantile regression for censored outcomes and endogenous regressors.",
        epilog="Start with 'cqreg demo'. 'cqreg fit --help' lists the models and their options.",
    )
    parser.add_argument("--version", action="version", version=f"cqreg {__version__}")
    parser.set_defaults(run=lambda _: parser.format_help(), flags={})
    add_command = parser.add_subparsers(title="commands", metavar="COMMAND").add_parser

    def command(name: str, summary: str, examples: str | None = None) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return add_command(name, help=summary, description=description, epilog=examples)

    _define_fit(command("fit", "fit a model to the data in a file", _FIT_EXAMPLES))
    _define_stata(command("stata", "run an estimation command written for Stata", _STATA_EXAMPLE))
    demo = command("demo", "estimate an Engel curve for alcohol, on data that is installed")
    demo.add_argument("--plot", metavar="FILE", help="draw the marginal effects: .png, .pdf, .svg")
    demo.set_defaults(run=commands.demo)
    return parser


def _define_fit(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FORMULA FILE [options]"
    parser.add_argument(
        "formula", metavar="FORMULA", help="'outcome ~ exogenous | endogenous ~ instruments'"
    )
    _add_file(parser)
    parser.add_argument(
        "--model",
        metavar="NAME",
        type=lambda name: name.lower().replace("-", "_"),
        choices=models(),
        default="cqiv",
        help=f"{', '.join(models())} (default: cqiv)",
    )
    table = _add_output(parser)
    table.add_argument("--alpha", type=flags.number, help="1 less the confidence (default: 0.05)")
    table.add_argument(
        "--interval",
        metavar="KIND",
        choices=INTERVALS,
        help="normal (default), percentile, symmetric or uniform",
    )
    for title, group in flags.model_groups().items():
        _add_flags(parser, title, group)
    _add_flags(parser, "distributions and decompositions", distributions.FLAGS)
    _finish(parser, commands.fit, (*flags.modelling(), *distributions.FLAGS))


def _define_stata(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s COMMAND FILE [options]"
    parser.add_argument(
        "command", metavar="COMMAND", help="cqiv, qreg, tobit or another, in quotes"
    )
    _add_file(parser)
    _add_flags(parser, "panel", commands.PANEL)
    _add_output(parser).add_argument(
        "--python", action="store_true", help="print the equivalent Python, in place of the table"
    )
    _add_flags(parser, "bootstrap", flags.RUNNING)
    _finish(parser, commands.stata, (*flags.RUNNING, *commands.PANEL))


def _add_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="delimited text, .dta, .xlsx or .parquet")


def _add_output(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group("output")
    group.add_argument("--margins", action="store_true", help="report marginal effects")
    group.add_argument(
        "--format",
        metavar="FORMAT",
        choices=output.FORMATS,
        help=f"{', '.join(output.FORMATS)} (default: by the extension of --output, or text)",
    )
    group.add_argument("--digits", metavar="N", type=flags.whole, help="significant digits")
    group.add_argument("--decimals", metavar="N", type=flags.whole, help="the same in every row")
    group.add_argument(
        "--stars",
        metavar="LEVEL",
        nargs="*",
        type=flags.number,
        help="mark significance (default levels: 0.1 0.05 0.01)",
    )
    for flag, rows in (("--keep", "show"), ("--drop", "leave out")):
        text = f"the rows to {rows}: names, or patterns such as 'C(ind)*'"
        group.add_argument(flag, metavar="TERM", nargs="+", action="extend", help=text)
    group.add_argument("--output", metavar="FILE", help="write the table here, not to the screen")
    group.add_argument("--plot", metavar="FILE", help="draw the estimates: .png, .pdf or .svg")
    group.add_argument("--save", metavar="FILE", help="save the results for cqreg.load")
    return group


def _add_flags(parser: argparse.ArgumentParser, title: str, members: Iterable[Flag]) -> None:
    """A flag that is not given leaves no value, so that the Python default applies."""
    group = parser.add_argument_group(title, argument_default=argparse.SUPPRESS)
    for flag in members:
        settings: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if flag.read is not None:
            settings = {"type": flag.read, "metavar": flag.metavar}
        if flag.several:
            settings.update(nargs="+", action="extend")
        group.add_argument(flag.name, dest=flag.name, help=flag.help, **settings)


def _finish(parser: argparse.ArgumentParser, run: object, own: Iterable[Flag]) -> None:
    _add_flags(parser, "reading the file (each is worked out unless given)", flags.READING)
    parser.set_defaults(run=run, flags={flag.keyword: flag.name for flag in (*own, *flags.READING)})
