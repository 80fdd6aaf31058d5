"""The writing of an export, which replaces no file but an earlier export of its own kind."""

import codecs
import os
import sys
from pathlib import Path

from ensemble.errors import InputError
from ensemble.store.replacing import write_whole

Destination = str | os.PathLike[str]
BYTE_ORDER_MARK = "\ufeff"


def save(destination: Destination, text: str, signature: str) -> None:
    """A destination of "-" is standard output. `signature` is how every export of this kind begins."""
    if str(destination) == "-":
        sys.stdout.write(text.removeprefix(BYTE_ORDER_MARK))
        return
    path = Path(destination).expanduser()
    try:
        if path.is_file() and not _may_replace(path, signature.encode()):
            raise InputError(f"{path} exists, and is not an earlier export of this kind. Choose another name.")
        write_whole(path, text.encode(errors="replace"))
    except OSError as error:
        cause = error.strerror if path.parent.exists() else f"the folder {path.parent} does not exist"
        raise InputError(f"Cannot write to {path}: {cause}.") from None


def _may_replace(path: Path, signature: bytes) -> bool:
    with path.open("rb") as file:
        head = file.read(len(codecs.BOM_UTF8) + len(signature)).removeprefix(codecs.BOM_UTF8)
    return not head or head.startswith(signature)
