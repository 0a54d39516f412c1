"""Between what is saved and the JSON document that a file or a pickle holds."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from cqreg._errors import DataError
from cqreg._saving import version1
from cqreg._saving.kinds import require, typed
from cqreg._saving.schema import CONTENT, VERSION, Saved
from cqreg._saving.values import decode, encode
from cqreg._version import __version__

FORMAT = "cqreg results"
# Each takes the content of its version to the next. Version 3 has only `Added` fields.
_MIGRATIONS: dict[int, Callable[[version1.Stored], version1.Stored]] = {
    1: version1.migrate,
    2: lambda content: content,
}

_Key = TypeVar("_Key")


class Foreign(Exception):
    """The document is not one of cqreg's."""


class TooNew(DataError):
    pass


def write(saved: Saved, leaf: Callable[[object], object]) -> str:
    """`leaf` stores an array, or a label of a type that the format lacks, outside the document."""
    head = {"format": FORMAT, "version": VERSION, "cqreg": __version__}
    content = encode(CONTENT.write(saved), leaf)
    return json.dumps({**head, "content": content}, allow_nan=False)


def read(text: str | bytes, leaf: Callable[[_Key], object], name: str) -> Saved:
    """`name` is what a message calls the document."""
    document = json.loads(text)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise Foreign
    version = typed(document["version"], int)
    if version > VERSION:
        raise TooNew(
            f"{name} was saved by a newer cqreg, in format version {version}; this one reads up "
            f"to version {VERSION}. Upgrade cqreg."
        )
    require(version > 0, f"cannot be {version}", "version")
    return checked(decode(document["content"], leaf), version)


def checked(content: object, version: int) -> Saved:
    for old in range(version, VERSION):
        content = _MIGRATIONS[old](typed(content, dict))
    return typed(CONTENT.read(content, {}), Saved)


def with_leaves(saved: Saved) -> tuple[str, list[object]]:
    """For a pickle: the document, and the arrays and labels that it refers to."""
    leaves: list[object] = []
    return write(saved, partial(_set_aside, leaves)), leaves


def plain(content: object) -> object:
    """The content as a document would give it back, with Python's scalars for NumPy's."""
    leaves: list[object] = []
    return decode(encode(content, partial(_set_aside, leaves)), leaves.__getitem__)


def _set_aside(leaves: list[object], leaf: object) -> object:
    leaves.append(leaf)
    return {"array": len(leaves) - 1}


def public_name(kind: type) -> str:
    """A user's subclass is saved as the class that it extends."""
    return next(each.__name__ for each in kind.__mro__ if each.__module__.startswith("cqreg."))
