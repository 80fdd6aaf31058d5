"""Writing a file so that, whatever goes wrong, it is either as it was or wholly new."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ensemble.errors import RunError
from ensemble.store.sharing import patiently

Writing = Callable[[Any], None]  # is given an unbuffered file, for data that are too large to hold


def write_output(path: Path, data: bytes) -> None:
    """One of the files that a command leaves. If it cannot be written, the command has failed."""
    try:
        write_whole(path, data)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}.") from None


def write_whole(given: Path, data: bytes) -> None:
    """An export. A link is followed, and a pipe or a device, which holds nothing to lose, is simply written to."""
    if given.exists() and not given.is_file():
        given.write_bytes(data)
        return
    path = Path(os.path.realpath(given))
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only")
    replace(path, data, spare=path.with_name(f".{uuid.uuid4().hex[:12]}.part"), like=path)


def replace(path: Path, data: bytes | Writing, spare: Path, like: Path) -> None:
    """By way of the `spare`, and on the disk itself by the time that it returns. It gets the permissions of `like`."""
    try:
        with spare.open("w+b") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(like, spare)
            if callable(data):
                data(file.raw)
            else:
                file.write(data)
            file.flush()
            os.fsync(file.fileno())
        patiently(os.replace, spare, path)
    finally:
        spare.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
