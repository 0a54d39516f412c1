"""What may stand before a command."""

from typing import Any

from cqreg._errors import FormulaError
from cqreg._stata.scanner import NAME, Scanner, shown
from cqreg._stata.variables import Variables
from cqreg._stata.vce import read_resampling


def abbreviated(name: str, shortest: int) -> str:
    """A pattern for a word that may stop after its first `shortest` letters."""
    return rf"(?:{'|'.join(name[:k] for k in range(shortest, len(name) + 1))})\b"


_QUIET = "|".join((abbreviated("quietly", 3), abbreviated("capture", 3), abbreviated("noisily", 1)))
# A prefix's options end at the first colon outside brackets.
_OPTIONS = r"""\s*(?:,((?:\((?:"[^"]*"|\([^()]*\)|[^()"])*\)|[^:()])*))?:"""
# These govern what Stata prints and keeps, or how it spells dummies. None changes an estimate.
_IDLE = rf"(?:{_QUIET})\s*:?|xi\s*(?:,\s*pre\w*\(\w+\)\s*)?:|eststo(?:\s+{NAME})?{_OPTIONS}"
_RESAMPLING = rf"(bootstrap|bs|jackknife|jknife)(?:\s+_b)?{_OPTIONS}"


def read_prefixes(scanner: Scanner, variables: Variables) -> dict[str, Any]:
    """Pass over the prefixes, and return the fields of the command that they set."""
    fields: dict[str, Any] = {}
    while True:
        # Without xi, the star would be read as a wildcard.
        crossed = scanner.peek(r"xi\s*[:,].*?\b(i\.(\w+)([*|])(i\.)?(\w*))")
        if crossed:
            typed, g, sign, factor, x = crossed.groups()
            same = f"i.{g}##{factor or 'c.'}{x}" if sign == "*" else f"{x} i.{g}#c.{x}"
            raise FormulaError(f"xi's interaction {shown(typed)} is not supported. Write {same}.")
        if "prefix" not in fields and (found := scanner.take(_RESAMPLING)):
            kind = "bootstrap" if found[1].startswith("b") else "jackknife"
            fields["prefix"] = read_resampling(kind, Scanner(found[2] or ""), variables)
        elif found := scanner.take(r"version\s+([0-9]{1,3})[0-9.]*\s*(?:,\s*missing\s*)?:"):
            fields["version"] = int(found[1])
        elif not scanner.take(_IDLE):
            return fields
