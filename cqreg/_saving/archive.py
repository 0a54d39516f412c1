"""A saved file: a zip archive of one JSON document and the NumPy arrays that it refers to."""

import io
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from cqreg._errors import DataError
from cqreg._saving import documents
from cqreg._saving.schema import Saved
from cqreg._support.arrays import Array
from cqreg._support.atomic import replacing
from cqreg._support.memory import has_room

_Opened = TypeVar("_Opened")

_DOCUMENT = "results.json"
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, ValueError, LookupError, TypeError, AttributeError,
    ArithmeticError, RuntimeError, OSError, MemoryError,
)  # fmt: skip
# At this level of compression nothing, not even zeros, packs by more than 230 to 1.
_LEVEL, _LARGEST_RATIO, _ALWAYS_UNPACKED = 1, 250, 10_000_000


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=_LEVEL) as archive,
    ):
        archive.writestr(_DOCUMENT, documents.write(saved, partial(_store, archive)))


def read(path: str | os.PathLike[str], build: Callable[[Saved], _Opened]) -> _Opened:
    """What `build` refuses counts as damage too."""
    name = repr(os.fspath(path))
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise DataError(f"Cannot open {name}: {error.strerror}. Check the path.") from None
    with file:
        zipped = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                allowed = _LARGEST_RATIO * os.fstat(file.fileno()).st_size
                members = _Members(archive, name, max(allowed, _ALWAYS_UNPACKED))
                text = members.content(_DOCUMENT) if _DOCUMENT in archive.namelist() else "{}"
                return build(documents.read(text, members.array, name))
        except (documents.TooNew, _TooLarge) as error:
            raise DataError(*error.args) from None
        except documents.Foreign:
            pass
        except _DAMAGE as error:
            if zipped:
                raise DataError(
                    f"{name} is damaged or incomplete ({error}). Copy it again from its source, "
                    "or fit and save again."
                ) from None
    raise DataError(
        f"{name} is not a file of cqreg results, or its start is damaged. cqreg.load reads what "
        "results.save writes; for data, use cqreg.read_data."
    )


def _store(archive: zipfile.ZipFile, value: object) -> object:
    if not isinstance(value, np.ndarray):
        return str(value)
    member = f"arrays/{len(archive.filelist)}.npy"
    with archive.open(member, "w", force_zip64=True) as file:
        np.lib.format.write_array(file, value, allow_pickle=False)
    return {"array": member}


class _TooLarge(DataError):
    pass


@dataclass
class _Members:
    """Unpacks an archive's members, up to `limit` bytes in all."""

    archive: zipfile.ZipFile
    name: str
    limit: int
    unpacked: int = 0

    def content(self, member: str) -> bytes:
        about = self.archive.getinfo(member)
        self.unpacked += about.file_size
        if self.unpacked > self.limit:
            raise _TooLarge(
                f"{self.name} unpacks to more than {self.limit / 1e6:,.0f} MB, the limit for a "
                "file of its size, so it has been changed. Copy it again from its source."
            )
        if not has_room(about.file_size / 4):
            raise _TooLarge(f"{self.name} does not fit in the memory now free. Close other work.")
        if about.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it was packed again, by another method")
        # Without a count, zipfile would unpack all that there is, whatever size is declared.
        with self.archive.open(about) as stream:
            return stream.read(about.file_size + 1)

    def array(self, member: str) -> Array:
        # Reading the whole member first compares its checksum before NumPy trusts its header.
        content, npy = self.content(member), np.lib.format
        file = io.BytesIO(content)
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
            raise ValueError(f"{member} is too short for its shape, {shape}")
        return npy.read_array(io.BytesIO(content), allow_pickle=False)
