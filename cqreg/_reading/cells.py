"""Tell what one cell holds: nothing, a number or text."""

import re
import string
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

MISSING = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>"}
    # The marks of the World Bank, the United Nations and Eurostat.
    | {"..", "...", "…", ":", ": c", ": u", ": z"}
    | {"#N/A", "#DIV/0!", "#NUM!", "#VALUE!", "#REF!", "#NAME?", "#NULL!"}
    | {f".{letter}" for letter in string.ascii_lowercase}
)
# Beyond this, a float cannot tell one integer from the next.
EXACT_INTEGERS = 2**53
_PLAIN_MARKS = str.maketrans(
    "\u2212\u00a0\u202f\u2009\u2019０１２３４５６７８９．，＋－", "-   '0123456789.,+-"
)
_CURRENCY = (
    r"[A-Z]{0,2}\$|[£¥\u20a0-\u20c0฿元円]|kr\.?|zł|Kč|Ft|Rs\.?"
    r"|USD|EUR|GBP|JPY|CHF|CNY|CAD|AUD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR"
)
_DIGITS = "0123456789.,"
_AMOUNT = re.compile(
    rf"(?P<before>[-+(]?) ?(?P<first>{_CURRENCY})? {{0,20}}(?P<within>[-+(]?) ?"
    r"(?P<digits>[.,]?[0-9](?:[0-9., ']{0,40}[0-9])?)"
    rf" ?(?P<after>[-)]?) ?(?P<last>{_CURRENCY})? ?(?P<end>[-)]?)"
)


@dataclass(frozen=True)
class Amount:
    """A number as accounts write it. `sign` is "", "-", "()" or, for a minus at the end, "_-"."""

    digits: str
    sign: str
    currency: str

    @classmethod
    def of(cls, text: str) -> "Amount | None":
        """None too for plain digits, which most cells are."""
        parts = _AMOUNT.fullmatch(_plain(text)) if text.lstrip("+-").strip(_DIGITS) else None
        if parts is None or (parts["first"] and parts["last"]):
            return None
        signs = {("", ""): "", ("+", ""): "", ("-", ""): "-", ("(", ")"): "()", ("", "-"): "_-"}
        sign = signs.get((parts["before"] + parts["within"], parts["after"] + parts["end"]))
        currency = parts["first"] or parts["last"] or ""
        return None if sign is None else cls(parts["digits"], sign, currency)


@dataclass(frozen=True)
class Notation:
    """A way to write numbers: a decimal mark, and the marks that may group thousands."""

    decimal: str
    thousands: str

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        mark, gap = re.escape(self.decimal), f"[{self.thousands}]"
        whole = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+"
        finite = rf"(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?"
        return re.compile(rf"[+-]?(?:{finite}|inf|infinity)", re.IGNORECASE | re.ASCII)

    @cached_property
    def _to_python(self) -> dict[int, int | None]:
        return str.maketrans(self.decimal, ".", self.thousands)

    def fits(self, text: str) -> bool:
        return self._pattern.fullmatch(_undressed(text)) is not None

    def value(self, text: str) -> int | float:
        digits = _undressed(text).translate(self._to_python)
        whole, _, fraction = digits.partition(".")
        integer = whole.lstrip("+-").isdigit() and len(whole) <= 100 and not fraction.strip("0")
        # A database may end a long identifier in ".0".
        return int(whole) if integer and (whole == digits or len(whole) > 15) else float(digits)


POINT = Notation(".", ", '")
COMMA = Notation(",", ". '")


def is_number(text: str) -> bool:
    return POINT.fits(text) or COMMA.fits(text)


def is_text(text: str) -> bool:
    return text not in MISSING and not is_number(text)


def mostly_numbers(texts: Iterable[str]) -> bool:
    values = [text for text in texts if text not in MISSING]
    return bool(values) and 2 * sum(map(is_number, values)) >= len(values)


def _undressed(text: str) -> str:
    """Without a currency, and with any sign in front."""
    amount = Amount.of(text)
    return _plain(text) if amount is None else ("-" if amount.sign else "") + amount.digits


def _plain(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN_MARKS)
