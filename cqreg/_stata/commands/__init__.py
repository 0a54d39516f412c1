"""One class for each of Stata's commands, and the reading of a line into one of them."""

from cqreg._errors import FormulaError
from cqreg._stata.commands.base import Command
from cqreg._stata.commands.cqiv import Cqiv
from cqreg._stata.commands.heckman import Heckman, Qregsel
from cqreg._stata.commands.mmqreg import Mmqreg, Xtqreg
from cqreg._stata.commands.qreg import Bsqreg, Iqreg, Ivqregress, Qreg, Sqreg
from cqreg._stata.commands.tobit import Ivtobit, Tobit
from cqreg._stata.scanner import Scanner, one_line, shown
from cqreg._stata.variables import Variables
from cqreg._stata.vce import abbreviated, read_prefixes

_KINDS: tuple[type[Command], ...] = (
    Cqiv, Qreg, Sqreg, Bsqreg, Iqreg, Tobit, Ivtobit, Heckman, Qregsel, Ivqregress, Xtqreg, Mmqreg,
)  # fmt: skip
_PATTERNS = {
    kind: abbreviated(kind.name, 3 if kind is Tobit else len(kind.name)) for kind in _KINDS
}
_INSTEAD = {
    "by": "Run the command for each group, with if.",
    "svy": "Write [pweight = w], and bootstrap or jackknife with cluster(psu). That ignores "
    "strata, so the errors tend to be larger.",
}


def read_command(text: object, variables: Variables) -> Command:
    scanner = Scanner(one_line(text).removeprefix(".").lstrip())
    fields = read_prefixes(scanner, variables)
    return _read_name(scanner).from_text(scanner, variables, **fields)


def _read_name(scanner: Scanner) -> type[Command]:
    for kind, pattern in _PATTERNS.items():
        if scanner.take(pattern):
            return kind
    if before := scanner.peek(rf"([^:]*:)\s*({'|'.join(_PATTERNS.values())})"):
        advice = (hint for start, hint in _INSTEAD.items() if before[1].startswith(start))
        raise FormulaError(
            f"{shown(before[1])} before {before[2]} is not supported. "
            f"{next(advice, 'The prefixes that are run are bootstrap: and jackknife:.')}"
        )
    found, names = scanner.peek(r"\S+"), ", ".join(kind.name for kind in _KINDS)
    opening = f"The command {shown(found[0])} is not supported" if found else "The command is empty"
    raise FormulaError(f"{opening}. These are run: {names}.")
