"""The kinds of value that the schema is made of. Each writes a value, and checks what it reads.

A size that has a name must be the same wherever the name appears. `Fields` can keep the names of
its sizes to itself.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

_Type = TypeVar("_Type")
Sizes = dict[str, int]


class Mismatch(ValueError):
    """What is wrong with a stored value, and the names that lead to it."""

    def __init__(self, fault: str, *path: str) -> None:
        super().__init__(f"{'.'.join(path)} {fault}".strip())
        self.fault, self.path = fault, path


def require(condition: object, fault: str, *path: str) -> None:
    if not condition:
        raise Mismatch(fault, *path)


def typed(value: object, kind: type[_Type]) -> _Type:
    if not isinstance(value, kind):
        raise Mismatch(f"is of type {type(value).__name__}")
    return value


def _measure(size: str | int | None, found: int, sizes: Sizes) -> None:
    expected = sizes.setdefault(size, found) if isinstance(size, str) else size
    require(expected in (None, found), f"has a length of {found} where {expected} is expected")


class Kind:
    """Itself the kind of any value that the format can hold, such as a user's constant."""

    def write(self, value: object) -> object:
        return value

    def read(self, stored: object, sizes: Sizes) -> object:
        return stored


@dataclass(frozen=True)
class Plain(Kind):
    """A value of one of the `types`, which passes the test `valid`."""

    types: tuple[type, ...]
    valid: Callable[..., object] = lambda _: True

    def read(self, stored: object, sizes: Sizes) -> object:
        require(type(stored) in self.types, f"is of type {type(stored).__name__}")
        require(self.valid(stored), f"cannot be {stored!r}")
        return stored


@dataclass(frozen=True)
class Optional(Kind):
    kind: Kind

    def write(self, value: object) -> object:
        return None if value is None else self.kind.write(value)

    def read(self, stored: object, sizes: Sizes) -> object:
        return None if stored is None else self.kind.read(stored, sizes)


@dataclass(frozen=True)
class Added(Kind):
    """A field that earlier files lack. They are read as if they had `earlier`."""

    kind: Kind
    earlier: object = None

    def write(self, value: object) -> object:
        return self.kind.write(value)

    def read(self, stored: object, sizes: Sizes) -> object:
        return self.kind.read(stored, sizes)


class Numbers(Kind):
    """An array of this `shape`, whose type is among NumPy's `codes`. None is any length."""

    def __init__(self, *shape: str | int | None, codes: str = "f") -> None:
        self.shape, self.codes = shape, codes

    def read(self, stored: object, sizes: Sizes) -> object:
        array = typed(stored, np.ndarray)
        require(array.dtype.kind in self.codes, f"holds values of type {array.dtype}")
        require(array.ndim == len(self.shape), f"has {array.ndim} dimensions")
        for size, found in zip(self.shape, array.shape, strict=True):
            _measure(size, found, sizes)
        return array


@dataclass(frozen=True)
class Sized(Kind):
    """A column, an index or a table, whose last axis has this size."""

    types: tuple[type, ...]
    size: str | None = None

    def read(self, stored: object, sizes: Sizes) -> object:
        require(isinstance(stored, self.types), f"is of type {type(stored).__name__}")
        shape: tuple[int, ...] = getattr(stored, "shape", ())
        require(len(shape) == 1 + isinstance(stored, pd.DataFrame), f"has the shape {shape}")
        _measure(self.size, shape[-1], sizes)
        return stored


@dataclass(frozen=True)
class Many(Kind):
    """A tuple of values of one kind."""

    kind: Kind
    size: str | None = None

    def write(self, value: object) -> object:
        assert isinstance(value, Sequence)
        return [self.kind.write(item) for item in value]

    def read(self, stored: object, sizes: Sizes) -> object:
        items = typed(stored, list)
        _measure(self.size, len(items), sizes)
        return tuple(_read_part(self.kind, item, sizes, str(k)) for k, item in enumerate(items))


@dataclass(frozen=True)
class Pair(Kind):
    first: Kind
    second: Kind

    def write(self, value: object) -> object:
        first, second = typed(value, tuple)
        return [self.first.write(first), self.second.write(second)]

    def read(self, stored: object, sizes: Sizes) -> object:
        pair = typed(stored, list)
        _measure(2, len(pair), sizes)
        return self.first.read(pair[0], sizes), self.second.read(pair[1], sizes)


@dataclass(frozen=True)
class ByName(Kind):
    """A dict of values of one kind."""

    kind: Kind

    def write(self, value: object) -> object:
        assert isinstance(value, Mapping)
        return {name: self.kind.write(item) for name, item in value.items()}

    def read(self, stored: object, sizes: Sizes) -> object:
        items = typed(stored, dict).items()
        return {typed(k, str): _read_part(self.kind, item, sizes, k) for k, item in items}


class Fields(Kind):
    """An object, which `build` makes from the `kinds` that are stored of it, by their names.

    A stored name never changes. Where the attribute's differs, give it beside the kind.
    `check` raises `Mismatch` for fields that are each sound and do not go together.
    """

    def __init__(
        self,
        build: Callable[..., object],
        check: Callable[..., None] = lambda _: None,
        own_sizes: bool = False,
        /,
        **kinds: Kind | tuple[str, Kind],
    ) -> None:
        self.build, self.check, self.own_sizes = build, check, own_sizes
        self.fields = {k: v if isinstance(v, tuple) else (k, v) for k, v in kinds.items()}

    def apart(self) -> Fields:
        """The same, with sizes that need not agree with those around it."""
        return Fields(self.build, self.check, True, **self.fields)

    def write(self, value: object) -> dict[str, object]:
        return {name: kind.write(getattr(value, at)) for name, (at, kind) in self.fields.items()}

    def read(self, stored: object, sizes: Sizes) -> object:
        added = {k: kind.earlier for k, (_, kind) in self.fields.items() if isinstance(kind, Added)}
        entries, sizes = added | typed(stored, dict), {} if self.own_sizes else sizes
        for name in entries.keys() ^ self.fields.keys():
            raise Mismatch("is not expected" if name in entries else "is missing", str(name))
        parts = {
            at: _read_part(kind, entries[k], sizes, k) for k, (at, kind) in self.fields.items()
        }
        built = self.build(**parts)
        self.check(built)
        return built


def _read_part(kind: Kind, stored: object, sizes: Sizes, name: str) -> object:
    try:
        return kind.read(stored, sizes)
    except Mismatch as error:
        raise Mismatch(error.fault, name, *error.path) from None
