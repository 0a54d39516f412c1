"""Write a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cqreg._errors import DataError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it has been written to the end."""
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
    except (TypeError, ValueError, OSError):
        raise DataError(f"Cannot write {path!r}. Give the name of a file.") from None
    draft = target.parent / f".cqreg-{secrets.token_hex(6)}.part"
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        elif target.exists():
            raise DataError(f"Cannot write {os.fspath(path)!r}: it is not a file. Name a file.")
        os.replace(draft, target)
    except OSError as error:
        raise DataError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. "
            "Check that its folder exists, has room, and may be written to."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
