"""Options as the fields of a dataclass, and how their abbreviations and values are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from cqreg._errors import FormulaError
from cqreg._stata.expressions import constant
from cqreg._stata.scanner import NAME, Scanner, shown
from cqreg._stata.variables import Variables
from cqreg._support.checks import suggestion


@dataclass(frozen=True)
class Value:
    """What stands in an option's brackets. `read` gives None for text that is not `wanted`.

    An option that may also stand without brackets then has the value `bare`.
    """

    wanted: str
    read: Callable[[str, Variables], Any]
    bare: object = None


def option(shortest: str, value: Value, default: object = None) -> Any:
    return field(default=default, metadata={"shortest": shortest, "value": value})


def switch(shortest: str) -> Any:
    return field(default=False, metadata={"shortest": shortest, "value": None})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Values are in Stata's units. `given` has the full names of the options in the command.

    `ignored` are the options that change no estimate, each with its shortest abbreviation.
    `hints` says what to write in place of one that is refused. `repeatable` may be given twice.
    """

    name: ClassVar[str]
    ignored: ClassVar[Mapping[str, str]] = {}
    hints: ClassVar[Mapping[str, str]] = {}
    repeatable: ClassVar[tuple[str, ...]] = ()

    given: tuple[str, ...] = ()

    @classmethod
    def read(cls, scanner: Scanner, variables: Variables) -> dict[str, Any]:
        """The rest of the text, as the fields that it sets."""
        values: dict[str, Any] = {}
        while not scanner.done:
            typed = scanner.expect(NAME, "an option. Options follow one comma, with spaces between")
            name = cls._full_name(typed[0])
            if name in values and name not in cls.repeatable:
                raise FormulaError(f"The option {cls.spelling(name)} is given twice. Keep one.")
            text = _bracketed(scanner, name)
            if name not in cls.ignored:
                values[name] = _value(name, cls._declared()[name]["value"], text, variables)
        return {"given": tuple(values), **values}

    @classmethod
    def spelling(cls, name: str) -> str:
        return f"{name}()" if cls._declared()[name]["value"] else name

    def refuse_both(self, one: str, other: str) -> None:
        if one in self.given and other in self.given:
            raise FormulaError(
                f"The options {self.spelling(one)} and {self.spelling(other)} contradict each "
                "other. Keep one."
            )

    @classmethod
    def _declared(cls) -> dict[str, Mapping[str, Any]]:
        return {each.name: each.metadata for each in fields(cls) if each.metadata}

    @classmethod
    def _full_name(cls, typed: str) -> str:
        declared = {name: about["shortest"] for name, about in cls._declared().items()}
        for name, shortest in {**declared, **cls.ignored}.items():
            if name.startswith(typed) and typed.startswith(shortest):
                return name
        hint = cls.hints.get("noconstant" if typed.startswith("noc") else typed)
        if typed in ("if", "in"):
            hint = f"Put {typed} before the comma."
        raise FormulaError(
            f"cqreg's {cls.name} has no option {shown(typed)}. "
            f"{hint.replace('COMMAND', cls.name) if hint else suggestion(typed[:100], declared)}"
        )


def _bracketed(scanner: Scanner, name: str) -> str | None:
    if not scanner.take(r"\("):
        return None
    start, depth = scanner.position, 1
    while depth:
        bracket = scanner.expect(r"[^()]*([()])", f"the closing bracket of {name}()")[1]
        depth += 1 if bracket == "(" else -1
    return scanner.since(start)[:-1].strip()


def _value(name: str, kind: Value | None, text: str | None, variables: Variables) -> Any:
    if kind is None:
        if text is not None:
            raise FormulaError(f"The option {name} takes no value. Write it without brackets.")
        return True
    text = (text or "").strip('"')
    value = kind.read(text, variables) if text else kind.bare
    if value is None:
        found = shown(text) if text else "nothing"
        raise FormulaError(f"{name}() has {found} in its brackets. It takes {kind.wanted}.")
    return value


def plain(value: float) -> float:
    """A whole number as an int, so that it is shown without a decimal point."""
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def a_number(wanted: str, valid: Callable[[float], bool] = lambda _: True) -> Value:
    def read(text: str, _: Variables) -> float | None:
        value = constant(text)
        return plain(value) if value is not None and valid(value) else None

    return Value(wanted, read)


def a_whole_number(least: int, most: int) -> Value:
    wanted = f"a whole number from {least:,} to {most:,}"
    return a_number(wanted, lambda value: value.is_integer() and least <= value <= most)


def a_word(*words: str, **synonyms: str) -> Value:
    def read(text: str, _: Variables) -> str | None:
        meanings = {**{word: word for word in words}, **synonyms}
        return next((meanings[word] for word in meanings if word.startswith(text.lower())), None)

    return Value(f"{', '.join(words[:-1])} or {words[-1]}", read)


def _variable(text: str, variables: Variables) -> str | None:
    return variables.name(text) if text.isidentifier() else None


TEXT = Value("a value", lambda text, _: text)
VARIABLE = Value("the name of one variable", _variable)
REPS = a_whole_number(2, 1_000_000)
SEED = a_whole_number(0, 2**31 - 1)
