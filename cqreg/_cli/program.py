"""The program: its arguments and help, and one line and an exit status for whatever goes wrong."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

from cqreg import _early_interrupt
from cqreg._cli import commands, flags, output
from cqreg._cli.flags import Flag, in_flags
from cqreg._errors import CQRegError, CQRegWarning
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
_FAILED, _BAD_INPUT = 1, 2
# What a shell reports for a program that SIGPIPE has ended.
_PIPE_CLOSED = 141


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
    ahead = command("precompile", "compile everything now, for an image or a classroom server")
    ahead.set_defaults(run=commands.precompile)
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
    _add_flags(parser, "distributions and decompositions", commands.FLAGS)
    _finish(parser, commands.fit, (*flags.modelling(), *commands.FLAGS))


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


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``cqreg`` program and return its exit status.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. By default, those of this process.
    """
    flags: dict[str, str] = {}
    try:
        _early_interrupt.release()
        with warnings.catch_warnings():
            warnings.simplefilter("default", CQRegWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message, flags)
            arguments = build_parser().parse_args(argv)
            flags.update(arguments.flags)
            return _show(arguments.run(arguments))
    except SystemExit:  # argparse has printed the help or the version.
        return _show("")
    except CQRegError as error:
        _tell("error", error, flags)
        return _BAD_INPUT
    except MemoryError:
        _tell("error", "Memory ran out. Use fewer rows, terms, quantiles or replications.", {})
        return _FAILED
    except KeyboardInterrupt:
        return _early_interrupt.INTERRUPTED


def _tell(kind: str, message: object, flags: Mapping[str, str]) -> None:
    line = " ".join(in_flags(str(message), flags).splitlines())
    print(f"cqreg: {kind}: {line}", file=sys.stderr)


def _show(text: str) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(text, end="", flush=True)
    except OSError as error:
        # Python flushes again as it exits, and would complain there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        _tell("error", f"Cannot print the results: {error.strerror}. Try --output FILE.", {})
        return _FAILED
    return 0
