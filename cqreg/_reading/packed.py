"""Take a table out of a compressed file or a zip archive, in memory and up to a limit."""

import importlib
import io
import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO

from cqreg._errors import DataError
from cqreg._reading.binary import explained
from cqreg._support.checks import listing
from cqreg._support.memory import free_memory

# By the module that reads each. Some builds of Python lack the last two.
_STREAMS = {"gzip": rb"\x1f\x8b\x08", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_UNSUPPORTED = re.compile(
    rb"7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a|.{257}ustar[\x00 ][0 ]", re.DOTALL
)
_CLUTTER = re.compile(r"(^|/)(\.[^./]|__MACOSX/)|/$")
_DOCUMENTATION = re.compile(r"read_?me|metadata|licen[cs]e|codebook", re.IGNORECASE)
_ALWAYS_UNPACKED = 100_000_000
_NEVER_UNPACKED = 2_000_000_000
# Tables pack to a tenth or a twentieth of their size.
_LARGEST_RATIO = 200
# Reading holds the text, a decoded copy and the table at once.
_COPIES = 4


@dataclass(frozen=True)
class Unpacked:
    """`chosen` says that the caller's `table` was used to pick from an archive."""

    content: bytes
    name: str
    chosen: bool = False

    @property
    def extension(self) -> str:
        return _extension(self.name)


def unpack(content: bytes, name: str, table: str | None, extensions: Collection[str]) -> Unpacked:
    """A file that is not packed comes back as it is. `extensions` are those of tables."""
    file, stored = Unpacked(content, name), len(content)
    if _is_archive(file):
        file = _member(content, table, extensions)
    # R compresses its files, so one in an archive is packed twice.
    if module := _stream(file.content):
        with (
            explained("a compressed file", f"This Python lacks {module}. Unpack the file first."),
            importlib.import_module(module).open(io.BytesIO(file.content)) as stream,
        ):
            inner = re.sub(r"\.(gz|bz2|xz)$", "", file.name, flags=re.IGNORECASE)
            file = Unpacked(_limited(stream, stored), inner, file.chosen)
    if _UNSUPPORTED.match(file.content) or _stream(file.content) or _is_archive(file):
        raise DataError(
            "It is an archive of another kind than zip, gzip, bzip2 or xz, or one archive inside "
            "another. Unpack it and read the file inside."
        )
    return file


def _extension(name: str) -> str:
    return PurePosixPath(name).suffix[1:].lower()


def _stream(content: bytes) -> str | None:
    return next((name for name, start in _STREAMS.items() if re.match(start, content)), None)


def _is_archive(file: Unpacked) -> bool:
    """Workbooks are zip files too."""
    if not file.content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return False
    try:
        with explained("a zip archive"), zipfile.ZipFile(io.BytesIO(file.content)) as archive:
            return {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())
    except DataError:
        return file.extension == "zip"


def _member(content: bytes, table: str | None, extensions: Collection[str]) -> Unpacked:
    with explained("a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        # In an archive of one R workspace, `table` may name a data frame.
        if len(names) == 1 and _extension(names[0]) in ("rda", "rdata") and table != names[0]:
            table = None
        name = _only_table(names, table, extensions)
        if archive.getinfo(name).flag_bits & 1:
            raise DataError("It is protected by a password. Unpack it and read the file inside.")
        with archive.open(name) as stream:
            return Unpacked(_limited(stream, len(content)), name, table is not None)


def _only_table(names: list[str], table: str | None, extensions: Collection[str]) -> str:
    if not names:
        raise DataError("The archive holds no files. Save or download it again.")
    if table is not None:
        found = [name for name in names if name == table] or [
            name for name in names if PurePosixPath(name).name == table
        ]
    else:
        data = [name for name in names if not _DOCUMENTATION.match(PurePosixPath(name).name)]
        found = [name for name in data if _extension(name) in extensions] or data or names
    if len(found) != 1:
        raise DataError(
            f"The archive holds {listing(found or names)}. Choose one, as in "
            f"table={(found or names)[0]!r}."
        )
    return found[0]


def check_size(workbook: bytes) -> None:
    """zipfile hands over no more of a member than the archive declares."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limit = max(_ALWAYS_UNPACKED, _LARGEST_RATIO * len(workbook))
    if size > limit:
        raise DataError(
            f"It unpacks to more than {limit / 1e6:,.0f} MB, the limit for a workbook of its size. "
            "If you trust it, save the table as CSV."
        )


def _limited(stream: IO[bytes], stored: int) -> bytes:
    """The size that an archive declares may be false, so the bytes are counted as they come."""
    allowed = min(_LARGEST_RATIO * stored, _NEVER_UNPACKED, free_memory() / _COPIES)
    limit = max(_ALWAYS_UNPACKED, allowed)
    content = io.BytesIO()
    while chunk := stream.read(2**20):
        if content.tell() + len(chunk) > limit:
            raise DataError(
                f"It unpacks to more than {limit / 1e6:,.0f} MB, the limit for a file of its size "
                "with the memory now free. If you trust it, unpack it and read the file inside."
            )
        content.write(chunk)
    return content.getvalue()
