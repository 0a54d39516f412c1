"""The Python call that a command stands for. What is run and what is shown are one object."""

import json
import keyword
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cqreg._design.encoder import CollinearError
from cqreg._errors import DataError
from cqreg._report.terms import identity
from cqreg._stata.expressions import Expression, stata_values
from cqreg._stata.parts import Parts
from cqreg._stata.scanner import shown
from cqreg._stata.variables import Variables
from cqreg._support.memory import require_memory

_WIDTH = 88
_AS_PWEIGHT = "pweight gives the same estimates, but errors that count each row once."
Rewrite = Callable[[list[str]], list[str]]
_FACTOR = r"C\((`[^`]*`|[^,()]+)(?:, Treatment\([0-9]+\))?\)"
_LEVEL = rf"{_FACTOR}\[(?:T\.)?(.*?)\](?=:|$)"


@dataclass(frozen=True)
class Computed:
    """An argument that is no literal, with the code that makes it and any lines `before` that."""

    code: str
    value: Any
    before: str = ""


@dataclass(frozen=True)
class Call:
    """``cqreg.<function>`` is `build`. `parts` give the sample and the weights.

    `columns` are set in a copy of the data beforehand.
    """

    function: str
    build: Callable[..., Any]
    parts: Parts
    formula: str
    model: Mapping[str, object]
    fit: Mapping[str, object]
    columns: Mapping[str, Computed] = field(default_factory=dict)

    def run(self, **running: Any) -> Any:
        data, arguments = self._inputs
        return self.build(self.formula, data.value, **_values(arguments)).fit(**self.fit, **running)

    @property
    def code(self) -> str:
        data, arguments = self._inputs
        opening = f"model = cqreg.{self.function}"
        model = _statement(opening, [code(self.formula), data.code], arguments)
        return f"{data.before}{model}\n{_statement('res = model.fit', [], self.fit)}"

    @cached_property
    def _inputs(self) -> tuple[Computed, dict[str, object]]:
        """The data, and the model's other arguments."""
        parts, data = self.parts, Computed("data", self.parts.variables.frame)
        made, before = parts.variables.made, ""
        if made:
            values = f"cqreg.stata_values(name, data, xtset={code(str(parts.variables.panel))})"
            before = f"names = {code(list(made))}\nshifted = {{name: {values} for name in names}}\n"
            data = Computed("data.assign(**shifted)", data.value.assign(**made), before)
        if self.columns:
            assigned = f"{data.code}.assign({', '.join(keywords(self.columns))})"
            data = Computed(assigned, data.value.assign(**_values(self.columns)), before)
        if parts.weights and parts.weight_kind == "fw":
            return _repeated(data, parts.weights, parts), dict(self.model)
        arguments: dict[str, object] = {}
        if condition := _condition(parts):
            kept = _evaluated(condition, parts)
            arguments["subset"] = Computed(f"{kept.code} != 0", kept.value != 0)
        if weights := parts.weights:
            named = weights.text.isidentifier() and weights.text not in ("_n", "_N")
            arguments["weights"] = (
                parts.variables.name(weights.text) if named else _evaluated(weights.text, parts)
            )
        return data, {**arguments, **self.model}


def _condition(parts: Parts) -> str:
    """``if``, ``in`` and what omitted variables still require, as one expression, or nothing."""
    others = [f"inrange(_n, {parts.rows[0]}, {parts.rows[1]})"] if parts.rows else []
    others += parts.required
    text = parts.condition.text if parts.condition else ""
    return " & ".join([f"({text})", *others] if text else others) if others else text


def _evaluated(expression: str, parts: Parts) -> Computed:
    panel = parts.variables.panel
    xtset = {"xtset": str(panel)} if panel and re.search(r"[\w)]\.[^\W\d]", expression) else {}
    values = stata_values(expression, parts.variables.frame, **xtset)
    arguments = ", ".join([code(expression), "data", *keywords(xtset)])
    return Computed(f"cqreg.stata_values({arguments})", values)


def _repeated(data: Computed, weights: Expression, parts: Parts) -> Computed:
    """Each row of the sample as often as its frequency weight says."""
    used = weights.values[parts.chosen()].dropna()
    if ((used < 0) | (used % 1 != 0)).any():
        raise DataError(
            f"The fweight {shown(weights.text)} must count rows, and is not a whole number of at "
            "least 0 in all of them. For other weights, use pweight or aweight."
        )
    job = f"Repeating each row by the fweight {shown(weights.text)}"
    require_memory(2 * sum(used) * data.value.shape[1], job, _AS_PWEIGHT)
    condition = _condition(parts)
    counts = _evaluated(f"max({weights.text}, 0)" + f" * !!({condition})" * bool(condition), parts)
    rows = data.value.reset_index(drop=True).index.repeat(counts.value)
    before = f"counts = {counts.code}\nrows = data.reset_index(drop=True).index.repeat(counts)\n"
    return Computed(f"{data.code}.iloc[rows]", data.value.iloc[rows], data.before + before)


def column(parts: Parts, name: str) -> Computed:
    if name in parts.variables.made:
        return _evaluated(name, parts)
    return Computed(f"data[{code(name)}]", parts.variables.column(name))


def share(percent: float) -> float:
    return round(percent / 100, 12)


def code(value: object) -> str:
    if isinstance(value, Computed):
        return value.code
    if isinstance(value, list):
        return f"[{', '.join(map(code, value))}]"
    double_quoted = isinstance(value, str) and value.isprintable() and '"' not in value
    return json.dumps(value, ensure_ascii=False) if double_quoted else repr(value)


def keywords(arguments: Mapping[str, object]) -> list[str]:
    return [
        f"{name}={code(value)}"
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        else f"**{{{code(name)}: {code(value)}}}"
        for name, value in arguments.items()
    ]


def _values(arguments: Mapping[str, object]) -> dict[str, object]:
    return {k: v.value if isinstance(v, Computed) else v for k, v in arguments.items()}


def _statement(opening: str, positional: list[str], named: Mapping[str, object]) -> str:
    arguments = positional + keywords(named)
    line = f"{opening}({', '.join(arguments)})"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{opening}(", *(f"    {argument}," for argument in arguments), ")"])


def omission(
    error: CollinearError, terms: Sequence[str], variables: Variables
) -> tuple[str, Rewrite] | None:
    """The column to omit from `terms`, which are in the order typed, and how to rewrite a list."""
    if not error.terms:
        return _constant_factor(error.related[0], terms)
    places = {identity(term): k for k, term in reversed(list(enumerate(terms)))}
    own = {name: identity(term) for name, term in error.terms.items()}
    candidates = [name for name in error.related if own[name] in places]
    if not candidates:
        return None
    omitted = max(reversed(candidates), key=lambda name: places[own[name]])

    def kept(term: str) -> list[str]:
        """A formula would code the interactions that hold this term anew, so they are spelt out."""
        columns = [name for name in own if own[name] == identity(term)]
        if not columns or not set(own[omitted]) <= set(identity(term)):
            return [term]
        return [_indicator(term, name, variables) for name in columns if name != omitted]

    return omitted, lambda listed: [each for term in listed for each in kept(term)]


def absent(names: Sequence[str], formula: str) -> list[str]:
    """The variables that a formula no longer names."""
    return [n for n in names if not re.search(rf"(?<![\w.]){re.escape(n)}(?![\w.(])", formula)]


def _constant_factor(factor: str, terms: Sequence[str]) -> tuple[str, Rewrite] | None:
    def rest(term: str) -> str:
        return ":".join(part for part in term.split(":") if identity(part) != identity(factor))

    if all(rest(term) == term for term in terms):
        return None
    return factor, lambda listed: list(dict.fromkeys(filter(None, map(rest, listed))))


def _indicator(term: str, column: str, variables: Variables) -> str:
    """One column as a term of its own: ``C(g)[T.2]:x`` is ``I(g == 2):x``."""
    levels = {name.strip("`"): level for name, level in re.findall(_LEVEL, column)}

    def spelt(factor: re.Match[str]) -> str:
        name = factor[1].strip("`")
        if name not in levels:  # Without its main effects, a term has columns of lower order too.
            return ""
        text = any(isinstance(value, str) for value in variables.column(name).unique())
        return f"I({factor[1]} == {repr(levels[name]) if text else levels[name]})"

    return ":".join(filter(None, (re.sub(_FACTOR, spelt, part) for part in term.split(":"))))
