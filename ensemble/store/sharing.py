"""A file that one process changes while another reads it.

Windows refuses to replace or remove it until the reader has closed it. NFS takes it from under the reader.
"""

import errno
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ensemble.errors import InputError

T = TypeVar("T")

_MOST_READINGS = 5  # Folds are at least a reading's time apart, so the second nearly always gets through.
_PATIENCE = 2.0  # seconds; tuned: `ensemble show`, or a virus scanner, has let go by then
_POLL = 0.05


class InUse(PermissionError):
    """Another program keeps the file open."""


def patiently(change: Callable[..., object], *paths: Path) -> None:
    until = time.monotonic() + _PATIENCE
    while True:
        try:
            change(*paths)
            return
        except PermissionError as error:
            if sys.platform != "win32" and not getattr(error, "winerror", None):
                raise
            if time.monotonic() > until:
                raise InUse(error.errno, "another program has it open") from None
        time.sleep(_POLL)


def afresh(read: Callable[..., T]) -> Callable[..., T]:
    """Makes a reader of a path begin again if its file is replaced meanwhile, and word any other error of the disk."""

    @functools.wraps(read)
    def reading(path: Path, *arguments: Any) -> T:
        for _ in range(_MOST_READINGS):
            try:
                return read(path, *arguments)
            except OSError as error:
                message = f"Cannot read {error.filename or path}: {error.strerror or error}."
                if error.errno != errno.ESTALE:
                    break
            time.sleep(_POLL)
        raise InputError(message)

    return reading
